"""Figure 1: accuracy on short, sharp spectra at four redshifts (paper, section 3.4)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, zero_line
from qmle.paper.statistics import at_z, chi2, degrees_of_freedom, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.result import Result


def study(inputs: Inputs, paper: Numbers) -> Outcome:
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
