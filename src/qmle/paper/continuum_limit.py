"""The estimator's response to a wrong fiducial, against the continuum limit (paper, section 2.2)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import VALIDATION_PIXEL_KMS, VALIDATION_RESOLVING_POWER
from qmle.paper.claims import Claim
from qmle.paper.drawing import points, zero_line
from qmle.paper.statistics import true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.theory.continuum_limit import band_response
from qmle.theory.fiducial import fiducial_power
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# The limit needs many Fourier modes in a band, and no aliases.
_LOWEST_K, _HIGHEST_K = 0.005, 0.5 * np.pi / VALIDATION_PIXEL_KMS


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("wrong_fiducial")
    bins, truth = result.bins, true_power(result)
    z, k = bins.z_centres[:1], bins.k_centres
    noise_power = (inputs.mocks("wrong_fiducial").noise / mean_flux(z)) ** 2 * VALIDATION_PIXEL_KMS

    def fiducial(k: Array) -> Array:
        return fiducial_power(result.settings.fiducial, k, z)[0]

    def in_covariance(k: Array) -> Array:
        window = spectrograph_window(k, resolution_sigma(VALIDATION_RESOLVING_POWER), VALIDATION_PIXEL_KMS)
        return fiducial(k) + noise_power / window**2

    formula = band_response(bins.k_edges, lambda k: flux_power(k, z)[0], fiducial, in_covariance)
    error = result.best_error

    figure = Figure((COLUMN, 4.0))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    points(upper, 0, k, 100 * result.theta / truth, 100 * error / truth, label="estimator")
    for series, (values, label) in enumerate(
        ((formula, "continuum limit"), (truth - result.p_fid, "at the band's centre")), 1
    ):
        upper.plot(k, 100 * values / truth, "-" if series == 1 else "--", color=f"C{series}", label=label)
        points(lower, series, k, 100 * (result.theta - values) / truth, 100 * error / truth)
    for axes in (upper, lower):
        axes.axvspan(_LOWEST_K, _HIGHEST_K, color="0.94", lw=0, zorder=0, label="compared")
        zero_line(axes)
    upper.set(xscale="log", ylabel=r"$\theta / P_\mathrm{true}$ [%]")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    lower.set(xlabel=K_LABEL, ylabel="estimator $-$ curve [%]", ylim=(-4, 8))

    inside = (k > _LOWEST_K) & (k < _HIGHEST_K)
    rms = np.sqrt(np.mean(((result.theta - formula) / truth)[inside] ** 2))
    text = "rms of (theta - formula) / P, from k = 0.005 s/km to half of Nyquist"
    return Outcome([Claim(text, 0, rms, 0.01, "theory, to the 1% accuracy of the validation")], figure)
