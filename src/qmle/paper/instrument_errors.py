"""How the resolution matrix, and errors in the noise or the resolution, move P1D."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.instrument import DESI_LIKE_PIXEL_ANGSTROM, DESI_LITE_PIXEL_KMS, DESI_LITE_RESOLVING_POWER
from qmle.paper.against_truth import RESIDUAL_LABEL, SERIES_SHIFT, at_z, points, true_power, zero_line
from qmle.paper.study import Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import mean_flux
from qmle.units import C_KMS, LYA_ANGSTROM, Array, resolution_sigma, spectrograph_window

# MERGED: The bias on DESI-like spectra, whose resolution is a matrix. The paper leaves this open (section 5).

# The bias depends on k through its share of the Nyquist frequency, so bins are pooled by that.
_EDGES = np.linspace(0, 0.8, 17)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_TRUSTED_SHARE = 0.5


def resolution_matrix_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The figure shows why the fiducial is cut at the Nyquist frequency. Only that default is checked."""
    cut, folded = inputs.result("matrix_cut"), inputs.result("matrix_folded")
    bias, _ = _pooled_bias(cut)
    check = Check(
        f"largest bias below half of Nyquist, {_label(cut)}",
        paper=0,
        ours=np.nanmax(abs(bias[_CENTRES < _TRUSTED_SHARE])),
        tolerance=0.01,
        basis="not in the paper; our goal of 1%",
    )
    return Outcome([check], _figure([cut, folded]))


def _label(result: Result) -> str:
    return f"fold_above_nyquist: {str(result.settings.resolution.fold_above_nyquist).lower()}"


def _figure(results: list[Result]) -> Figure:
    figure = Figure((COLUMN, 3.2))
    axes = figure.subplots()
    axes.fill_between([0, _TRUSTED_SHARE], -1, 1, color="0.9", lw=0, zorder=0)
    zero_line(axes)
    for series, result in enumerate(results):
        bias, error = _pooled_bias(result)
        points(axes, series, _CENTRES, 100 * bias, 100 * error, label=_label(result))
    axes.set(xlabel=r"$k / k_\mathrm{Nyquist}$", ylabel=RESIDUAL_LABEL, xlim=_EDGES[[0, -1]], ylim=(-15, 8))
    axes.set_title(f"{results[0].forests:,} spectra, all $z$")
    figure.legend(loc="outside lower center")
    return figure


def _pooled_bias(result: Result) -> tuple[Array, Array]:
    """The weighted mean of P / P_true − 1 between each pair of `_EDGES`, and its error."""
    truth = true_power(result)
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (C_KMS * DESI_LIKE_PIXEL_ANGSTROM)
    pools = np.digitize(result.k / nyquist, _EDGES) - 1
    bias, error = np.full((2, len(_CENTRES)), np.nan)
    for pool in range(len(_CENTRES)):
        chosen = np.isfinite(result.power) & (pools == pool)
        if chosen.any():
            covariance = result.covariance[np.ix_(chosen, chosen)] / np.outer(truth[chosen], truth[chosen])
            weights = np.linalg.solve(covariance, np.ones(chosen.sum()))
            bias[pool] = weights @ (result.power / truth - 1)[chosen] / weights.sum()
            error[pool] = weights.sum() ** -0.5
    return bias, error


# MERGED: How far an error in the noise or the resolution moves P1D. The paper leaves this open (section 5).

_REDSHIFTS = (2.2, 2.8, 3.4)
_CLAIMED_K = 0.0142
_HIGHEST_K = 0.03


@dataclass(frozen=True, eq=False)
class _Shift:
    """ΔP / P in each bin when the σ of the noise or of the resolution is overstated by the share `excess`."""

    quantity: str
    excess: float
    measured: Array
    expected: Array


def miscalibration_study(inputs: Inputs, paper: Numbers) -> Outcome:
    clean = inputs.result("clean")
    noise, resolution = _shift(inputs, clean, "noise"), _shift(inputs, clean, "resolution")

    figure = Figure((PAGE, 3.0))
    left, right = figure.subplots(1, 2)
    _panel(left, clean, noise, "loss")
    _panel(right, clean, resolution, "gain")
    left.set_ylim(1, 100)
    handles, labels = right.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=3, title="lines: closed form", title_fontsize=8
    )
    return Outcome([_check(clean, noise), _check(clean, resolution)], figure)


def _shift(inputs: Inputs, clean: Result, quantity: str) -> _Shift:
    """The runs have the same spectra, so their difference has almost no scatter."""
    mocks = inputs.mocks(f"wrong_{quantity}")
    return _Shift(
        quantity=quantity,
        excess=mocks.noise_error + mocks.resolution_error,
        measured=(inputs.result(f"wrong_{quantity}").power - clean.power) / true_power(clean),
        expected=_expected_shift(clean, mocks),
    )


def _expected_shift(result: Result, mocks: MockSurvey) -> Array:
    """ΔP / P of (raw power − reported noise power) / reported W²."""
    sigma = resolution_sigma(DESI_LITE_RESOLVING_POWER)
    real_window = spectrograph_window(result.k, sigma, DESI_LITE_PIXEL_KMS)
    reported_window = spectrograph_window(result.k, sigma * (1 + mocks.resolution_error), DESI_LITE_PIXEL_KMS)
    noise_power = (mocks.noise / mean_flux(result.z)) ** 2 * DESI_LITE_PIXEL_KMS
    oversubtracted = noise_power * ((1 + mocks.noise_error) ** 2 - 1)
    truth = true_power(result)
    return (truth * real_window**2 - oversubtracted) / reported_window**2 / truth - 1


def _check(clean: Result, shift: _Shift) -> Claim:
    at = np.argmin(abs(clean.k - _CLAIMED_K) + abs(clean.z - _REDSHIFTS[0]))
    return Check(
        f"dP / P at z = {clean.z[at]:.1f}, k = {clean.k[at]:.3g} s/km, {shift.quantity} {shift.excess:+.0%}",
        paper=shift.expected[at],
        ours=shift.measured[at],
        tolerance=0.1 * abs(shift.expected[at]),
        basis="not in the paper; the closed form at the band's centre, within 10%",
    )


def _panel(axes: Axes, clean: Result, shift: _Shift, change: str) -> None:
    percent = -100 if change == "loss" else 100
    for series, z in enumerate(_REDSHIFTS):
        row = at_z(clean, z) & (clean.k < _HIGHEST_K)
        axes.plot(clean.k[row], percent * shift.expected[row], color=f"C{series}", lw=0.7)
        on_the_curve = clean.k[row] / SERIES_SHIFT**series
        points(axes, series, on_the_curve, percent * shift.measured[row], label=f"$z = {z}$")
    axes.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel=f"{change} of $P$ [%]")
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.set_title(rf"$\sigma$ of the {shift.quantity} overstated by {shift.excess:.0%}")
