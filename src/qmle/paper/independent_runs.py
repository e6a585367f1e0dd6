"""The χ² of independent DESI-lite surveys (paper, section 4, footnote)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import chi2_of, degrees_of_freedom, fits_claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = inputs.results("desi_lite")
    values, count = np.array([chi2_of(result) for result in results]), len(results)
    dof = degrees_of_freedom(results[0])
    sigma = np.sqrt(2 * dof)

    figure = Figure((COLUMN, 2.6))
    axes = figure.subplots()
    for width, shade in ((2, "0.94"), (1, "0.85")):
        axes.axhspan(
            dof - width * sigma,
            dof + width * sigma,
            color=shade,
            lw=0,
            zorder=0,
            label=rf"{dof} $\pm\ {width}\sigma$",
        )
    zero_line(axes, dof)
    runs = 1 + np.arange(count)
    axes.plot(runs, values, "o", ms=4)
    axes.set(xlabel=f"run of {results[0].forests:,} spectra", ylabel=r"$\chi^2$", xticks=runs)
    figure.legend(loc="outside lower center", ncols=2)

    claims = [fits_claim(f"mean chi2 of {count} runs", values.mean(), dof, count)]
    if count > 1:
        tolerance = SIGMAS * sigma / np.sqrt(2 * (count - 1))
        claims.append(
            Claim(
                "their scatter",
                sigma,
                values.std(ddof=1),
                tolerance,
                "that of a chi2 distribution, within 3 sigma",
            )
        )
    return Outcome(claims, figure)
