"""Figure 5: gaps in spectra, with and without the correction (paper, section 4.1)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, where_measured, zero_line
from qmle.paper.statistics import at_z, chi2_of, degrees_of_freedom, fits_claim, same_chi2_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    masked, gap = inputs.result("masked"), inputs.result("gap")
    truth, dof = true_power(masked), degrees_of_freedom(masked)
    percent = 100 / truth * where_measured(masked, truth, 0.3)

    figure = Figure((COLUMN, 4.2))
    for axes, z in zip(figure.subplots(2, sharex=True), (2.2, 3.0), strict=True):
        row = at_z(masked, z)
        for series, (result, name) in enumerate(
            ((masked, "mask: pixels removed"), (gap, r"gap: $\delta = 0$"))
        ):
            residual, error = ((percent * x)[row] for x in (result.power - truth, result.error))
            label = rf"{name}, $\chi^2 = {chi2_of(result):.0f}$ for {dof} bins"
            points(axes, series, masked.k[row], residual, error, label=label)
        zero_line(axes)
        axes.set(xscale="log", ylabel=RESIDUAL_LABEL)
        axes.set_yscale("symlog", linthresh=5, linscale=1.2)
        axes.set_yticks(ticks := [-100, -20, -5, 0, 5, 20], [f"${tick}$" for tick in ticks])
        axes.set_yticks([], minor=True)
        axes.set_ylim(-200, 50)
        axes.text(0.05, 0.08, f"$z = {z}$", transform=axes.transAxes)
    axes.set_xlabel(K_LABEL)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center")

    # A χ² with an excess λ has the variance 2 (ν + 2λ), and the paper rounds to a thousand.
    tolerance = 500 + SIGMAS * np.sqrt(4 * (2 * paper["chi2_gap"] - dof))
    claims = [
        fits_claim("chi2 with the correction, against its expectation", chi2_of(masked), dof),
        same_chi2_claim("chi2 with the correction", paper["chi2_masked"], chi2_of(masked), dof),
        Claim(
            "chi2 without the correction",
            paper["chi2_gap"],
            chi2_of(gap),
            tolerance,
            "rounding, plus 3 sigma of the difference of two draws",
        ),
    ]
    return Outcome(claims, figure)
