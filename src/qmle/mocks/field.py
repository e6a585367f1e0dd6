"""Log-normal flux on a fine velocity grid (paper, section 3.4, steps 1 to 6)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from qmle.mocks.streams import fill_complex_normal
from qmle.theory import lognormal
from qmle.theory.gaussian_field import gaussian_power
from qmle.units import Array

GAP_KMS = 1000.0
GAP_FRACTION = 0.12
"""Forests cut from one grid lie the larger of GAP_KMS and this share of their length apart."""
WRAP_KMS = 100_000.0
"""The least distance from a forest's end round the periodic grid to its own start."""
# Modes above this k (s/km) hold 6e-6 of the field's variance, and are not drawn.
_HIGHEST_K = 0.9
# Points transformed at once, tuned to the cache. Changing it changes the spectra that a seed gives.
_CHUNK_POINTS = 400_000
# SciPy's FFT works on this many transforms at a time.
_LANES = 4
_INTERLEAVED = 8


@dataclass(frozen=True)
class Layout:
    """Forests of `points` points, one every `stride`, on a grid of `period` points `step` km/s apart."""

    step: float
    points: int
    stride: int
    period: int

    @property
    def forests(self) -> int:
        return self.period // self.stride


def lay_out(points: int, step: float, period: int | None = None) -> Layout:
    """Fit forests on a grid of the given period, or on the shortest that keeps their power right."""
    stride = points + math.ceil(max(GAP_KMS / step, GAP_FRACTION * points))
    if period is None:
        forests = math.ceil((points + WRAP_KMS / step) / stride)
        period = scipy.fft.next_fast_len(forests * stride, real=True)
    return Layout(step, points, stride, period)


def sampled_gaussian_power(k: Array, step: float) -> Array:
    """The power in km/s of the continuous field's values at points `step` km/s apart.

    It includes the aliases, so the variance and the correlation at the points are those of the continuous
    field however coarse the grid is.
    """
    images = math.ceil(_HIGHEST_K * step / (2 * np.pi))
    aliases = np.add.outer(2 * np.pi / step * np.arange(-images, images + 1), k)
    return gaussian_power(np.maximum(abs(aliases), 1e-12)).sum(axis=0)


@lru_cache(maxsize=16)
def mode_amplitudes(period: int, step: float) -> Array:
    """σ of the real and imaginary parts of the Fourier modes that are drawn."""
    k = 2 * np.pi * np.fft.rfftfreq(period, step)
    variance = period * sampled_gaussian_power(k[k < _HIGHEST_K], step) / (2 * step)
    # The modes at zero and at the Nyquist frequency have only a real part.
    variance[0] *= 2
    if len(variance) == len(k) and period % 2 == 0:
        variance[-1] *= 2
    return np.sqrt(variance).astype(np.float32)


def inverse_transform(modes: Array, period: int) -> Array:
    """`irfft` of each row, whose missing high modes are zero.

    On a heavily oversampled grid every eighth point is a short transform of phase-shifted modes. Eight of
    those side by side take half the time of one long one.
    """
    if period % _INTERLEAVED or modes.shape[1] > period // _INTERLEAVED // 2:
        return scipy.fft.irfft(modes, period)
    rows, count = modes.shape
    shifted = np.zeros((rows, _INTERLEAVED, period // _INTERLEAVED // 2 + 1), np.complex64)
    np.multiply(modes[:, None], _phase_shifts(count, period), out=shifted[..., :count])
    return scipy.fft.irfft(shifted.swapaxes(1, 2), period // _INTERLEAVED, axis=1).reshape(rows, period)


@lru_cache(maxsize=1)
def _phase_shifts(modes: int, period: int) -> Array:
    phase = 2 * np.pi * np.outer(np.arange(_INTERLEAVED), np.arange(modes)) / period
    return (np.exp(1j * phase) / _INTERLEAVED).astype(np.complex64)


def gaussian_chunks(rng: np.random.Generator, layout: Layout, count: int) -> Iterator[Array]:
    """The field δ_b of `count` forests, in chunks of shape (forests, points)."""
    amplitudes = mode_amplitudes(layout.period, layout.step)
    rows = max(1, _CHUNK_POINTS // layout.period // _LANES * _LANES)
    while count > 0:
        grids = min(rows, math.ceil(count / layout.forests))
        modes = np.empty((grids, len(amplitudes)), np.complex64)
        fill_complex_normal(rng, amplitudes, modes)
        field = inverse_transform(modes, layout.period)[:, : layout.forests * layout.stride]
        field = field.reshape(grids, layout.forests, layout.stride)[..., : layout.points]
        # A random sign leaves each forest's statistics alone, and cancels its correlation with the next.
        signs = 1 - 2 * rng.integers(2, size=(grids, layout.forests, 1)).astype(np.float32)
        width = max(1, _CHUNK_POINTS // (grids * layout.points))
        for first in range(0, layout.forests, width):
            part = slice(first, first + width)
            chunk = (field[:, part] * signs[:, part]).reshape(-1, layout.points)[:count]
            count -= len(chunk)
            if len(chunk):
                yield chunk


def flux_chunks(rng: np.random.Generator, layout: Layout, z: Array, count: int) -> Iterator[Array]:
    """`lognormal.flux` in single precision and in place, for forests whose points lie at redshifts z."""
    exponent = (2 * lognormal.growth(z)).astype(np.float32)
    depth = -lognormal.median_optical_depth(z).astype(np.float32)
    for values in gaussian_chunks(rng, layout, count):
        values *= exponent
        np.exp(values, out=values)
        values *= depth
        # Saturated absorbers would give subnormal numbers, which are slow in every later step.
        np.clip(values, -40, 0, out=values)
        yield np.exp(values, out=values)
