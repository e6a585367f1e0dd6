"""The log-normal flux on a fine velocity grid (paper, section 3.4, steps 1 to 6).

A Gaussian field is drawn on a periodic grid, and several forests are cut from each grid. `lay_out` plans
those cuts, and `flux_chunks` draws the field and turns it into flux.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from qmle.mocks.random_numbers import fill_complex_normal
from qmle.numerics.elementary import power_of_two
from qmle.numerics.jit import kernel
from qmle.theory import lognormal
from qmle.units import Array

# The gap between two forests on one grid is at least this many km/s, and at least this share of a forest.
_GAP_KMS, _GAP_FRACTION = 1000.0, 0.12
# The least distance from a forest's end, around the periodic grid, to its own start.
_WRAP_KMS = 100_000.0
# Modes above this k (s/km) hold 6e-6 of the field's variance, and are not drawn.
_HIGHEST_K = 0.9
# This many points are transformed at once, which suits the processor's cache. Changing the number changes
# the spectra that a seed gives.
_POINTS_PER_CHUNK = 400_000
# SciPy's FFT works on this many transforms at a time.
_FFT_LANES = 4
# `inverse_transform` replaces one long transform by this many short ones.
_SHORT_TRANSFORMS = 8
# Saturated absorbers would give subnormal numbers, which are slow in every later step.
_DEEPEST_TAU = 40
# The limits of log₂(τ / ln 2) in `_field_to_flux`.
_LEAST_EXPONENT = np.float32(-100)
_GREATEST_EXPONENT = np.float32(math.log2(_DEEPEST_TAU / math.log(2)))


@dataclass(frozen=True)
class FieldLayout:
    """How forests are cut from a periodic grid.

    Attributes:
        step: the distance between the grid's points in km/s.
        points: the number of points in a forest.
        stride: the number of points from the start of one forest to the start of the next.
        period: the number of points in the grid.
    """

    step: float
    points: int
    stride: int
    period: int

    @property
    def forests(self) -> int:
        """The number of forests on one grid."""
        return self.period // self.stride


def lay_out(points: int, step: float, period: int | None = None) -> FieldLayout:
    """Fit forests on a grid of the given period, or on the shortest grid that keeps their power right."""
    stride = points + math.ceil(max(_GAP_KMS / step, _GAP_FRACTION * points))
    if period is None:
        forests = math.ceil((points + _WRAP_KMS / step) / stride)
        period = scipy.fft.next_fast_len(forests * stride, real=True)
    return FieldLayout(step, points, stride, period)


def flux_chunks(rng: np.random.Generator, layout: FieldLayout, z: Array, count: int) -> Iterator[Array]:
    """The flux of `count` forests whose points lie at redshifts z, in chunks of shape (forests, points).

    It is `lognormal.flux` of the Gaussian field, computed in single precision.
    """
    slope = (2 * lognormal.growth(z) / math.log(2)).astype(np.float32)
    offset = np.log2(lognormal.median_optical_depth(z) / math.log(2)).astype(np.float32)
    for values in gaussian_chunks(rng, layout, count):
        _field_to_flux(values, slope, offset)
        yield values


def gaussian_chunks(rng: np.random.Generator, layout: FieldLayout, count: int) -> Iterator[Array]:
    """Draw the Gaussian field δ_b of `count` forests, in chunks of shape (forests, points)."""
    grids_at_once = max(1, _POINTS_PER_CHUNK // layout.period // _FFT_LANES * _FFT_LANES)
    while count > 0:
        grids = min(grids_at_once, math.ceil(count / layout.forests))
        field = _draw_grids(rng, layout, grids)
        # A random sign leaves each forest's statistics alone, and cancels its correlation with the next.
        signs = 1 - 2 * rng.integers(2, size=(grids, layout.forests, 1)).astype(np.float32)
        forests_at_once = max(1, _POINTS_PER_CHUNK // (grids * layout.points))
        for first in range(0, layout.forests, forests_at_once):
            part = slice(first, first + forests_at_once)
            signed = field[:, part] * signs[:, part]
            chunk = signed.reshape(-1, layout.points)[:count]
            count -= len(chunk)
            if len(chunk):
                yield chunk


@lru_cache(maxsize=16)
def mode_amplitudes(period: int, step: float) -> Array:
    """The σ of the real and of the imaginary part of each Fourier mode that is drawn."""
    k = 2 * np.pi * np.fft.rfftfreq(period, step)
    variance = period * _sampled_gaussian_power(k[k < _HIGHEST_K], step) / (2 * step)
    # The modes at zero and at the Nyquist frequency have only a real part.
    variance[0] *= 2
    if len(variance) == len(k) and period % 2 == 0:
        variance[-1] *= 2
    return np.sqrt(variance).astype(np.float32)


def inverse_transform(modes: Array, period: int) -> Array:
    """The `irfft` of each row of modes. The high modes that a row lacks are zero.

    On a heavily oversampled grid, every eighth point comes from a short transform of phase-shifted modes.
    Eight such transforms side by side take half the time of one long one.
    """
    rows, count = modes.shape
    short_period, left_over = divmod(period, _SHORT_TRANSFORMS)
    if left_over or count > short_period // 2:
        return scipy.fft.irfft(modes, period)
    shifted = np.zeros((rows, _SHORT_TRANSFORMS, short_period // 2 + 1), np.complex64)
    np.multiply(modes[:, None], _phase_shifts(count, period), out=shifted[..., :count])
    interleaved = scipy.fft.irfft(shifted.swapaxes(1, 2), short_period, axis=1)  # (rows, short period, 8)
    return interleaved.reshape(rows, period)


def _draw_grids(rng: np.random.Generator, layout: FieldLayout, grids: int) -> Array:
    """Periodic grids of the field, cut into forests: shape (grids, forests on a grid, points)."""
    amplitudes = mode_amplitudes(layout.period, layout.step)
    modes = np.empty((grids, len(amplitudes)), np.complex64)
    fill_complex_normal(rng, amplitudes, modes)
    whole = inverse_transform(modes, layout.period)
    with_gaps = whole[:, : layout.forests * layout.stride].reshape(grids, layout.forests, layout.stride)
    return with_gaps[..., : layout.points]


def _sampled_gaussian_power(k: Array, step: float) -> Array:
    """The power in km/s of the continuous field's values at points `step` km/s apart.

    It includes the aliases, so the variance and the correlation at the points are those of the continuous
    field however coarse the grid is.
    """
    images = math.ceil(_HIGHEST_K * step / (2 * np.pi))
    aliases = np.add.outer(2 * np.pi / step * np.arange(-images, images + 1), k)
    return lognormal.gaussian_power(np.maximum(abs(aliases), 1e-12)).sum(axis=0)


@lru_cache(maxsize=1)
def _phase_shifts(modes: int, period: int) -> Array:
    """The factors that shift the modes by 0, 1, 2 ... points, with a row for each short transform."""
    phase = 2 * np.pi * np.outer(np.arange(_SHORT_TRANSFORMS), np.arange(modes)) / period
    return (np.exp(1j * phase) / _SHORT_TRANSFORMS).astype(np.complex64)


@kernel
def _field_to_flux(values: Array, slope: Array, offset: Array) -> None:
    """Turn δ into F = e^(−τ) in place, with τ = x e^(2aδ). Both exponentials are taken as powers of two."""
    for row in range(len(values)):
        # Two short loops keep the processor busier than one long one.
        for i in range(len(slope)):
            exponent = min(max(slope[i] * values[row, i] + offset[i], _LEAST_EXPONENT), _GREATEST_EXPONENT)
            values[row, i] = power_of_two(exponent)
        for i in range(len(slope)):
            values[row, i] = power_of_two(-values[row, i])
