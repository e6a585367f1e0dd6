"""The χ² of independent DESI-lite surveys (paper, section 4, footnote)."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Check
from qmle.paper.drawing import zero_line
from qmle.paper.statistics import chi2_of, degrees_of_freedom, fits_claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.units import Array


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = inputs.results("desi_lite")
    values = np.array([chi2_of(result) for result in results])
    count = len(results)
    dof = degrees_of_freedom(results[0])
    sigma = np.sqrt(2 * dof)

    # The footnote itself says that the runs scatter round the degrees of freedom.
    claims = [replace(fits_claim(f"mean chi2 of {count} runs", values.mean(), dof, count), source="paper")]
    if count > 1:
        scatter = Check(
            "their scatter",
            paper=sigma,
            ours=values.std(ddof=1),
            tolerance=SIGMAS * sigma / np.sqrt(2 * (count - 1)),
            basis="that of a chi2 distribution, within 3 sigma",
        )
        claims.append(scatter)
    return Outcome(claims, _figure(values, dof, results[0].forests))


def _figure(values: Array, dof: int, forests: int) -> Figure:
    figure = Figure((COLUMN, 2.6))
    axes = figure.subplots()
    for sigmas, shade in ((2, "0.94"), (1, "0.85")):
        reach = sigmas * np.sqrt(2 * dof)
        label = rf"{dof} $\pm\ {sigmas}\sigma$"
        axes.axhspan(dof - reach, dof + reach, color=shade, lw=0, zorder=0, label=label)
    zero_line(axes, dof)
    runs = 1 + np.arange(len(values))
    axes.plot(runs, values, "o", ms=4)
    axes.set(xlabel=f"run of {forests:,} spectra", ylabel=r"$\chi^2$", xticks=runs)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
