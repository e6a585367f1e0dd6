"""The mocks against their theory: Figure 1, and the closed form of the mean flux."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.against_truth import (
    RESIDUAL_LABEL,
    at_z,
    chi2,
    degrees_of_freedom,
    fits_claim,
    points,
    true_power,
    zero_line,
)
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.theory.lognormal import mean_flux, saddle_point_mean_flux

# MERGED: Figure 1: accuracy on short, sharp spectra at four redshifts (paper, section 3.4).


def figure1(inputs: Inputs, paper: Numbers) -> Outcome:
    # All catalogues share one F, so the estimate from all their spectra is the mean of their estimates.
    result = inputs.result("validation")
    truth = true_power(result)
    rms = float(np.sqrt(np.nanmean((result.power / truth - 1) ** 2)))
    fit = chi2(result.power - truth, result.best_covariance)
    claims = [
        Claim("rms relative error", 0, rms, paper["accuracy"], "the paper's bound: sub-percent"),
        fits_claim("chi2 with the bootstrap's covariance", fit, degrees_of_freedom(result)),
    ]
    return Outcome(claims, _figure(result))


def _figure(result: Result) -> Figure:
    truth = true_power(result)
    residual = result.power / truth - 1
    error = result.best_error / truth
    figure = Figure((COLUMN, 2.9))
    axes = figure.subplots()
    axes.axhspan(-1, 1, color="0.92", lw=0, zorder=0)
    zero_line(axes)
    for series, z in enumerate(result.bins.z_centres):
        row = at_z(result, z)
        points(axes, series, result.k[row], 100 * residual[row], 100 * error[row], label=f"$z = {z:.1f}$")
    limit = max(2, 110 * np.nanmax(abs(residual) + error))
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=RESIDUAL_LABEL, ylim=(-limit, limit))
    figure.legend(loc="outside lower center", ncols=4, columnspacing=0.6, handletextpad=0)
    return figure


# MERGED: The closed form of the mean flux against the quadrature (paper, appendix).


def saddle_point_study(inputs: Inputs, paper: Numbers) -> Outcome:
    z = np.linspace(2.0, 4.4, 121)
    exact, approximate = mean_flux(z), saddle_point_mean_flux(z)
    error = approximate / exact - 1

    figure = Figure((COLUMN, 3.1))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    upper.plot(z, exact, label="Gauss-Hermite quadrature")
    upper.plot(z, approximate, "--", label="saddle point")
    upper.set_ylabel(r"$\bar F(z)$")
    upper.legend()
    lower.plot(z, 100 * error, "--", color="C1")
    lower.set(xlabel="$z$", ylabel="error [%]")
    zero_line(lower)

    claim = Claim(
        "largest relative error from z = 2 to 4.4",
        paper=paper["largest_error"],
        ours=abs(error).max(),
        tolerance=0.005,
        basis="half of the one digit given",
    )
    return Outcome([claim], figure)
