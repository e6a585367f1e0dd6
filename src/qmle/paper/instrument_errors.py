"""How the resolution matrix, and errors in the noise or the resolution, move P1D."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.instrument import DESI_LITE_PIXEL_KMS, DESI_LITE_RESOLVING_POWER
from qmle.paper.against_truth import at_z, pooled_bias, true_power, unbiased_checks
from qmle.paper.drawing import (
    NYQUIST_LABEL,
    RESIDUAL_LABEL,
    SERIES_SHIFT,
    draw_bias_goals,
    draw_points,
    draw_reference_line,
    legend_below,
)
from qmle.paper.study import Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# The bias from a resolution matrix depends on k through k / k_Nyquist, so bins are pooled by that ratio.
_POOL_EDGES = np.linspace(0, 0.8, 17)
_BIAS_TICKS = (-30, -10, -3, -1, -0.5, 0, 0.5, 1, 3)

# The miscalibration is drawn at these redshifts, and checked at the first. Both k are in s/km.
_MISCALIBRATION_REDSHIFTS = (2.2, 2.8, 3.4)
_MISCALIBRATION_HIGHEST_K = 0.03
_MISCALIBRATION_CHECKED_K = 0.0142


def resolution_matrix_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The bias on extracted spectra, whose resolution is a matrix. The paper leaves this open (section 5).

    The figure shows why the fiducial is by default cut at the Nyquist frequency, and not folded back from
    above it. Only that default is checked.
    """
    cut, folded = inputs.result("matrix_cut"), inputs.result("matrix_folded")
    checks = unbiased_checks(_folding_label(cut), pooled_bias(cut, cut.covariance, _POOL_EDGES))
    return Outcome(checks, _draw_resolution_matrix([cut, folded]))


def _folding_label(result: Result) -> str:
    """The setting in which the two runs differ, as a config would spell it."""
    return f"fold_above_nyquist: {str(result.settings.resolution.fold_above_nyquist).lower()}"


def _draw_resolution_matrix(results: list[Result]) -> Figure:
    figure = Figure((COLUMN, 3.2))
    axes = figure.subplots()
    draw_bias_goals(axes)
    draw_reference_line(axes)
    for series, result in enumerate(results):
        bias = pooled_bias(result, result.covariance, _POOL_EDGES)
        label = _folding_label(result)
        draw_points(axes, series, bias.centres, 100 * bias.value, 100 * bias.error, label=label)
    # The axis is linear within the goals and logarithmic beyond, so that the folded fiducial's bias fits too.
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks(_BIAS_TICKS, [f"${tick:g}$" for tick in _BIAS_TICKS])
    axes.set(xlabel=NYQUIST_LABEL, ylabel=RESIDUAL_LABEL, xlim=_POOL_EDGES[[0, -1]], ylim=(-60, 3))
    axes.set_title(f"{results[0].forests:,} spectra, all $z$")
    legend_below(figure)
    return figure


@dataclass(frozen=True, eq=False)
class _PowerShift:
    """How the power changes when the spectra overstate the σ of their noise or of their resolution."""

    quantity: str
    """What is overstated: "noise" or "resolution"."""
    excess: float
    """The share by which σ is overstated."""
    measured: Array
    """ΔP / P_true between the run with the wrong σ and the clean run, shape (bins,)."""
    expected: Array
    """ΔP / P_true from the closed form, shape (bins,)."""


def miscalibration_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """How far an error in the noise or the resolution moves P1D. The paper leaves this open (section 5)."""
    clean = inputs.result("clean")
    noise = _power_shift(inputs, clean, "noise")
    resolution = _power_shift(inputs, clean, "resolution")
    claims = [_shift_check(clean, noise), _shift_check(clean, resolution)]
    return Outcome(claims, _draw_miscalibration(clean, noise, resolution))


def _power_shift(inputs: Inputs, clean: Result, quantity: str) -> _PowerShift:
    """Compare the clean run with the one in which `quantity` is wrong.

    The two runs have the same spectra, so their difference has almost no scatter.
    """
    mocks = inputs.mocks(f"wrong_{quantity}")
    wrong = inputs.result(f"wrong_{quantity}")
    return _PowerShift(
        quantity=quantity,
        excess=mocks.noise_error + mocks.resolution_error,  # Only one of the two is not zero.
        measured=(wrong.power - clean.power) / true_power(clean),
        expected=_expected_shift(clean, mocks),
    )


def _expected_shift(result: Result, mocks: MockSurvey) -> Array:
    """ΔP / P_true in each bin, if the estimate is (raw power − reported noise power) / reported W²."""
    sigma = resolution_sigma(DESI_LITE_RESOLVING_POWER)
    real_window = spectrograph_window(result.k, sigma, DESI_LITE_PIXEL_KMS)
    reported_window = spectrograph_window(result.k, sigma * (1 + mocks.resolution_error), DESI_LITE_PIXEL_KMS)
    noise_power = (mocks.noise / mean_flux(result.z)) ** 2 * DESI_LITE_PIXEL_KMS
    oversubtracted = noise_power * ((1 + mocks.noise_error) ** 2 - 1)
    truth = true_power(result)
    estimate = (truth * real_window**2 - oversubtracted) / reported_window**2
    return estimate / truth - 1


def _shift_check(clean: Result, shift: _PowerShift) -> Claim:
    """The check that the measured shift follows the closed form, in one bin."""
    at = np.argmin(abs(clean.k - _MISCALIBRATION_CHECKED_K) + abs(clean.z - _MISCALIBRATION_REDSHIFTS[0]))
    return Check(
        f"dP / P at z = {clean.z[at]:.1f}, k = {clean.k[at]:.3g} s/km, {shift.quantity} {shift.excess:+.0%}",
        paper=shift.expected[at],
        ours=shift.measured[at],
        tolerance=0.1 * abs(shift.expected[at]),
        basis="not in the paper; the closed form at the band's centre, within 10%",
    )


def _draw_miscalibration(clean: Result, noise: _PowerShift, resolution: _PowerShift) -> Figure:
    figure = Figure((PAGE, 3.0))
    left, right = figure.subplots(1, 2)
    _draw_shift(left, clean, noise, "loss")
    _draw_shift(right, clean, resolution, "gain")
    left.set_ylim(1, 100)
    legend_below(figure, entries_of=right, ncols=3, title="lines: closed form", title_fontsize=8)
    return figure


def _draw_shift(axes: Axes, clean: Result, shift: _PowerShift, change: str) -> None:
    """Draw one shift in percent. The axis is logarithmic, so a "loss" of power is drawn as positive."""
    to_percent = -100 if change == "loss" else 100
    for series, z in enumerate(_MISCALIBRATION_REDSHIFTS):
        row = at_z(clean, z) & (clean.k < _MISCALIBRATION_HIGHEST_K)
        axes.plot(clean.k[row], to_percent * shift.expected[row], color=f"C{series}", lw=0.7)
        # The points must lie on their curve, so this undoes the shift in k that `draw_points` gives them.
        on_the_curve = clean.k[row] / SERIES_SHIFT**series
        draw_points(axes, series, on_the_curve, to_percent * shift.measured[row], label=f"$z = {z}$")
    axes.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel=f"{change} of $P$ [%]")
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.set_title(rf"$\sigma$ of the {shift.quantity} overstated by {shift.excess:.0%}")
