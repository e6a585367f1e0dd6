"""Figure 5: gaps in spectra, with and without the correction (paper, section 4.1)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, where_measured, zero_line
from qmle.paper.statistics import at_z, chi2_of, degrees_of_freedom, fits_claim, same_chi2_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.result import Result

_REDSHIFTS = (2.2, 3.0)
# The paper gives the χ² without the correction to the nearest thousand.
_ROUNDING = 500


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    masked, gap = inputs.result("masked"), inputs.result("gap")
    dof = degrees_of_freedom(masked)
    # A χ² of ν degrees of freedom with an excess λ has the variance 2 (ν + 2λ).
    excess = paper["chi2_gap"] - dof
    variance = 2 * (dof + 2 * excess)
    claims = [
        fits_claim("chi2 with the correction, against its expectation", chi2_of(masked), dof),
        same_chi2_claim("chi2 with the correction", paper["chi2_masked"], chi2_of(masked), dof),
        Claim(
            "chi2 without the correction",
            paper=paper["chi2_gap"],
            ours=chi2_of(gap),
            tolerance=_ROUNDING + SIGMAS * np.sqrt(2 * variance),
            basis="rounding, plus 3 sigma of the difference of two draws",
        ),
    ]
    return Outcome(claims, _figure(masked, gap))


def _figure(masked: Result, gap: Result) -> Figure:
    truth = true_power(masked)
    percent = 100 / truth * where_measured(masked, truth, largest_error=0.3)
    results = {"mask: pixels removed": masked, r"gap: $\delta = 0$": gap}
    ticks = [-100, -20, -5, 0, 5, 20]
    figure = Figure((COLUMN, 4.2))
    for axes, z in zip(figure.subplots(2, sharex=True), _REDSHIFTS, strict=True):
        row = at_z(masked, z)
        for series, (name, result) in enumerate(results.items()):
            residual = percent * (result.power - truth)
            label = rf"{name}, $\chi^2 = {chi2_of(result):.0f}$ for {degrees_of_freedom(masked)} bins"
            points(axes, series, masked.k[row], residual[row], (percent * result.error)[row], label=label)
        zero_line(axes)
        axes.set(xscale="log", ylabel=RESIDUAL_LABEL)
        axes.set_yscale("symlog", linthresh=5, linscale=1.2)
        axes.set_yticks(ticks, [f"${tick}$" for tick in ticks])
        axes.set_yticks([], minor=True)
        axes.set_ylim(-200, 50)
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center")
    return figure
