"""The noise that a forest really has, from its power near the Nyquist frequency, where signal is scarce."""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmle.preparation.geometry import Geometry, Piece
from qmle.records.diagnostics import MOST_SIGNAL
from qmle.settings.model import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# The eighth difference passes 0.4% of the power at half the Nyquist frequency, and a fifth of all modes.
_ORDER, _SHARE_OF_MODES = 8, 0.2
_DIFFERENCE = np.array([(-1) ** n * comb(_ORDER, n) for n in range(_ORDER + 1)], float)
_LEAST_PIXELS = 50
# Where the signal could be this many times the noise, the noise cannot be judged.
_MOST_SIGNAL_OVER_NOISE = 3.0
# Radians a pixel, through the first aliases.
_PHASES, _PHASE_STEP = np.linspace(0.25 * np.pi, 3.75 * np.pi, 57, retstep=True)
_PASSED = (2 * np.sin(_PHASES / 2)) ** (2 * _ORDER)


@dataclass(frozen=True, eq=False)
class NoiseExcess:
    ln_ratio: Array
    """For each forest: ln of its power, over that of its stated noise and the most signal that is likely."""
    variance: float
    """Of each of those, for Gaussian noise."""


def noise_excess(piece: Piece, rows: slice, fiducial: Fiducial) -> NoiseExcess | None:
    """Of the forests `rows`. None where the piece is too short, or its signal too strong, to tell."""
    geometry = piece.geometry
    if len(geometry.v) < _LEAST_PIXELS:
        return None
    # A difference counts only if it spans no mask and no gap.
    is_break = ~geometry.good[1:] | ~geometry.good[:-1] | (np.diff(geometry.v) > 1.5 * geometry.pixel_width)
    whole = np.convolve(is_break, np.ones(_ORDER), "valid") == 0
    count = np.count_nonzero(whole)
    if count < _LEAST_PIXELS:
        return None
    weights = whole / np.convolve(geometry.noise, _DIFFERENCE**2, "valid") / count
    signal_over_noise = MOST_SIGNAL * _signal_variance(geometry, fiducial) * weights.sum()
    if signal_over_noise > _MOST_SIGNAL_OVER_NOISE:
        return None
    differences = sliding_window_view(piece.deltas[rows], _ORDER + 1, axis=1) @ _DIFFERENCE
    ratio = differences**2 @ weights / (1 + signal_over_noise)
    # One forest of spikes or of zeros must not outvote the others.
    return NoiseExcess(np.log(np.clip(ratio, 0.1, 10)), 2 / (_SHARE_OF_MODES * count))


def _signal_variance(geometry: Geometry, fiducial: Fiducial) -> float:
    """What the fiducial adds to the square of a difference. Without one, the default stands in."""
    k = _PHASES / geometry.pixel_width
    middle = geometry.z[[len(geometry.v) // 2]]
    power = fiducial_power(Fiducial() if fiducial.model == "none" else fiducial, k, middle)[0]
    window_squared = geometry.window_squared(k)
    if geometry.matrix is not None:
        kernel = geometry.matrix @ geometry.good / geometry.good.sum()
        window_squared = abs(_waves(len(kernel)) @ kernel) ** 2
    return float(abs(power) @ (window_squared * _PASSED) * _PHASE_STEP / (np.pi * geometry.pixel_width))


@lru_cache(maxsize=4)
def _waves(pixels: int) -> Array:
    return np.exp(1j * np.outer(_PHASES, np.arange(pixels)))
