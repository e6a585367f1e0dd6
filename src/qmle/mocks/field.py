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
"""Between forests cut from one grid. It leaves their band powers uncorrelated."""
WRAP_KMS = 35000.0
"""The least distance from a forest's end round the periodic grid to its own start."""
# Modes above this k (s/km) hold 2e-7 of the field's variance, and are not drawn.
_HIGHEST_K = 2.0
# Points transformed at once. More would fall out of the processor's cache.
_CHUNK_POINTS = 170_000


@dataclass(frozen=True)
class Layout:
    """Forests of `points` points, one every `stride` points, on a grid of `period` points `step` km/s apart."""

    step: float
    points: int
    stride: int
    period: int

    @property
    def forests(self) -> int:
        return self.period // self.stride


def lay_out(points: int, step: float, period: int | None = None) -> Layout:
    """Fit forests on a grid of the given period, or on the shortest that keeps their power right."""
    stride = points + math.ceil(GAP_KMS / step)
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


def gaussian_chunks(rng: np.random.Generator, layout: Layout, count: int) -> Iterator[Array]:
    """The field δ_b of at least `count` forests, in chunks of shape (grids, layout.forests, points)."""
    amplitudes = mode_amplitudes(layout.period, layout.step)
    grids = math.ceil(count / layout.forests)
    # The FFT works on four rows at a time.
    rows = min(grids, max(1, _CHUNK_POINTS // layout.period // 4 * 4))
    modes = np.zeros((rows, layout.period // 2 + 1), np.complex64)
    for first in range(0, grids, rows):
        chunk = modes[: grids - first]
        fill_complex_normal(rng, amplitudes, chunk[:, : len(amplitudes)])
        field = scipy.fft.irfft(chunk, layout.period)[:, : layout.forests * layout.stride]
        field = field.reshape(len(chunk), layout.forests, layout.stride)[..., : layout.points]
        # A random sign leaves each forest's statistics alone, and cancels its correlation with the next.
        field *= 1 - 2 * rng.integers(2, size=(len(chunk), layout.forests, 1)).astype(np.float32)
        yield field


def flux_chunks(rng: np.random.Generator, layout: Layout, z: Array, count: int) -> Iterator[Array]:
    """`lognormal.flux` in single precision for `count` forests whose points lie at redshifts z.

    The chunks have the shape (forests, points).
    """
    exponent = (2 * lognormal.growth(z)).astype(np.float32)
    depth = -lognormal.median_optical_depth(z).astype(np.float32)
    for field in gaussian_chunks(rng, layout, count):
        flux = (field * exponent).reshape(-1, layout.points)[:count]
        np.exp(flux, out=flux)
        flux *= depth
        # Saturated absorbers would give subnormal numbers, which are slow in every later step.
        np.maximum(flux, -40, out=flux)
        yield np.exp(flux, out=flux)
        count -= len(flux)
