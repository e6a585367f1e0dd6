"""The estimator and the mocks against theory: Figure 1, and the closed form of the mean flux."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.against_truth import at_z, chi2, degrees_of_freedom, expected_chi2_check, true_power
from qmle.paper.drawing import RESIDUAL_LABEL, draw_points, draw_reference_line, legend_below
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.theory.lognormal import mean_flux, saddle_point_mean_flux
from qmle.units import Array


def figure1(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 1: the accuracy on short spectra of high resolution at four redshifts (paper, section 3.4)."""
    # The paper averages the estimates of many catalogues. They all share one Fisher matrix, so that mean is
    # the single estimate from all their spectra.
    result = inputs.result("validation")
    truth = true_power(result)
    rms = float(np.sqrt(np.nanmean((result.power / truth - 1) ** 2)))
    fit = chi2(result.power - truth, result.best_covariance)
    claims = [
        Claim("rms relative error", 0, rms, paper["accuracy"], "the paper's bound: sub-percent"),
        expected_chi2_check("chi2 with the bootstrap's covariance", fit, degrees_of_freedom(result)),
    ]
    return Outcome(claims, _draw_figure1(result))


def _draw_figure1(result: Result) -> Figure:
    truth = true_power(result)
    residual = result.power / truth - 1
    error = result.best_error / truth
    figure = Figure((COLUMN, 2.9))
    axes = figure.subplots()
    axes.axhspan(-1, 1, color="0.92", lw=0, zorder=0)
    draw_reference_line(axes)
    for series, z in enumerate(result.bins.z_centres):
        row = at_z(result, z)
        label = f"$z = {z:.1f}$"
        draw_points(axes, series, result.k[row], 100 * residual[row], 100 * error[row], label=label)
    # The axis, in percent, reaches a tenth beyond the furthest error bar.
    limit = max(2, 110 * np.nanmax(abs(residual) + error))
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=RESIDUAL_LABEL, ylim=(-limit, limit))
    legend_below(figure, ncols=4, columnspacing=0.6, handletextpad=0)
    return figure


def saddle_point_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The saddle-point form of the mocks' mean flux against a numerical integral (paper, appendix)."""
    z = np.linspace(2.0, 4.4, 121)
    exact = mean_flux(z)
    approximate = saddle_point_mean_flux(z)
    error = approximate / exact - 1
    claim = Claim(
        "largest relative error from z = 2 to 4.4",
        paper=paper["largest_error"],
        ours=abs(error).max(),
        tolerance=0.005,
        basis="half of the one digit given",
    )
    return Outcome([claim], _draw_saddle_point(z, exact, approximate, error))


def _draw_saddle_point(z: Array, exact: Array, approximate: Array, error: Array) -> Figure:
    figure = Figure((COLUMN, 3.1))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    upper.plot(z, exact, label="Gauss-Hermite quadrature")
    upper.plot(z, approximate, "--", label="saddle point")
    upper.set_ylabel(r"$\bar F(z)$")
    upper.legend()
    lower.plot(z, 100 * error, "--", color="C1")
    lower.set(xlabel="$z$", ylabel="error [%]")
    draw_reference_line(lower)
    return figure
