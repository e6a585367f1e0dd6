"""How far an error in the noise or the resolution moves P1D. The paper leaves this open (section 5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import DESI_LITE_PIXEL_KMS, DESI_LITE_RESOLVING_POWER
from qmle.mocks.survey import MockSurvey
from qmle.paper.claims import Claim
from qmle.paper.drawing import points
from qmle.paper.statistics import at_z, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

_REDSHIFTS = (2.2, 2.8, 3.4)
_CLAIMED_K, _HIGHEST_K = 0.0142, 0.03


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    # The three runs have the same spectra, so their differences have almost no scatter.
    clean = inputs.result("clean")
    truth = true_power(clean)
    figure = Figure((PAGE, 3.0))
    claims = []
    for axes, quantity, sign in zip(figure.subplots(1, 2), ("noise", "resolution"), (-1, 1), strict=True):
        mocks = inputs.mocks(f"wrong_{quantity}")
        shift = (inputs.result(f"wrong_{quantity}").power - clean.power) / truth
        expected, excess = _expected_shift(clean, mocks), mocks.noise_error + mocks.resolution_error
        for series, z in enumerate(_REDSHIFTS):
            row = at_z(clean, z) & (clean.k < _HIGHEST_K)
            axes.plot(clean.k[row], 100 * sign * expected[row], color=f"C{series}", lw=0.7)
            points(axes, series, clean.k[row] / 1.025**series, 100 * sign * shift[row], label=f"$z = {z}$")
        change = "loss" if sign < 0 else "gain"
        axes.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel=f"{change} of $P$ [%]")
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
        axes.set_title(rf"$\sigma$ of the {quantity} overstated by {excess:.0%}")
        at = np.argmin(abs(clean.k - _CLAIMED_K) + abs(clean.z - _REDSHIFTS[0]))
        text = f"dP / P at z = {clean.z[at]:.1f}, k = {clean.k[at]:.3g} s/km, {quantity} {excess:+.0%}"
        basis = "not in the paper; the closed form at the band's centre, within 10%"
        claims.append(Claim(text, expected[at], shift[at], 0.1 * abs(expected[at]), basis))
    figure.axes[0].set_ylim(1, 100)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        title="lines: closed form",
        title_fontsize=8,
    )
    return Outcome(claims, figure)


def _expected_shift(result: Result, mocks: MockSurvey) -> Array:
    """ΔP / P of (raw power − reported noise power) / reported W²."""
    sigma, truth = resolution_sigma(DESI_LITE_RESOLVING_POWER), true_power(result)
    real, reported = (
        spectrograph_window(result.k, width, DESI_LITE_PIXEL_KMS) ** 2
        for width in (sigma, sigma * (1 + mocks.resolution_error))
    )
    noise_power = (mocks.noise / mean_flux(result.z)) ** 2 * DESI_LITE_PIXEL_KMS
    return (truth * real - noise_power * ((1 + mocks.noise_error) ** 2 - 1)) / reported / truth - 1
