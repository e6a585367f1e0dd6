"""The estimator's response to a wrong fiducial, against the continuum limit (paper, section 2.2)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import VALIDATION_PIXEL_KMS, VALIDATION_RESOLVING_POWER
from qmle.paper.claims import Check
from qmle.paper.drawing import points, zero_line
from qmle.paper.statistics import true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.theory.continuum_limit import band_response
from qmle.theory.fiducial import fiducial_power
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# The limit needs many Fourier modes in a band, and no aliases.
_LOWEST_K = 0.005
_HIGHEST_K = 0.5 * np.pi / VALIDATION_PIXEL_KMS


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("wrong_fiducial")
    formula = _theta_in_the_limit(result, inputs.mocks("wrong_fiducial").noise)
    misfit = (result.theta - formula) / true_power(result)
    compared = (result.k > _LOWEST_K) & (result.k < _HIGHEST_K)
    check = Check(
        "rms of (theta - formula) / P, from k = 0.005 s/km to half of Nyquist",
        paper=0,
        ours=np.sqrt(np.mean(misfit[compared] ** 2)),
        tolerance=0.01,
        basis="theory, to the 1% accuracy of the validation",
    )
    return Outcome([check], _figure(result, formula))


def _theta_in_the_limit(result: Result, flux_noise: float) -> Array:
    """Each band's weighted mean of P − P_fid, for the run's one redshift."""
    z = result.bins.z_centres[:1]
    noise_power = (flux_noise / mean_flux(z)) ** 2 * VALIDATION_PIXEL_KMS

    def truth(k: Array) -> Array:
        return flux_power(k, z)[0]

    def fiducial(k: Array) -> Array:
        return fiducial_power(result.settings.fiducial, k, z)[0]

    def in_covariance(k: Array) -> Array:
        window = spectrograph_window(k, resolution_sigma(VALIDATION_RESOLVING_POWER), VALIDATION_PIXEL_KMS)
        return fiducial(k) + noise_power / window**2

    return band_response(result.bins.k_edges, truth, fiducial, in_covariance)


def _figure(result: Result, formula: Array) -> Figure:
    truth = true_power(result)
    percent = 100 / truth
    error = percent * result.best_error
    figure = Figure((COLUMN, 4.0))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    points(upper, 0, result.k, percent * result.theta, error, label="estimator")
    curves = [(formula, "-", "continuum limit"), (truth - result.p_fid, "--", "at the band's centre")]
    for series, (theta, line, label) in enumerate(curves, start=1):
        upper.plot(result.k, percent * theta, line, color=f"C{series}", label=label)
        points(lower, series, result.k, percent * (result.theta - theta), error)
    for axes in (upper, lower):
        axes.axvspan(_LOWEST_K, _HIGHEST_K, color="0.94", lw=0, zorder=0, label="compared")
        zero_line(axes)
    upper.set(xscale="log", ylabel=r"$\theta / P_\mathrm{true}$ [%]")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    lower.set(xlabel=K_LABEL, ylabel="estimator $-$ curve [%]", ylim=(-4, 8))
    return figure
