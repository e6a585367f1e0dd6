"""The lag grid, on which integrals over k become sums.

See docs/explanation/fast-algorithm.md, "Sums over pixel pairs".

The *lag* of two pixels is their separation in km/s. The *lag grid* is an even grid of lags, much finer than
the pixels. A *table* holds a function of lag on that grid, as the coefficients of cubic B-splines.

No lag exceeds the forest's length. A function of lag may therefore be faded out beyond that length and
repeated with a longer period, which turns its Fourier integral into a sum over k_j = j·δk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import numpy as np
from scipy import fft
from scipy.special import erfc, roots_legendre

from qmle.units import Array

# The period is at least this many times the longest lag.
_PERIOD_PER_LENGTH = 2.5
# Periods are rounded up to a ladder with this many rungs per factor of two, so that forests can share them.
_PERIODS_PER_OCTAVE = 8
# The fade is an erf step at half the period, this wide in periods. At the longest lag it is 1 to 1e-10.
_FADE = 0.022
# The fade's Fourier transform is below 1e-11 beyond this many steps of δk.
_REACH = 70
# P may have a cusp at k = 0. Below an erf step with this centre and width, in steps of δk, it is therefore
# integrated by quadrature: in panels that shrink fourfold towards zero, and then in whole steps.
_LOW_K_CENTRE, _LOW_K_WIDTH = 13, 2.6
_LOW_K_PANELS = np.r_[0, 2.0 ** np.arange(-15, 0, 2), np.arange(1, 2 * _LOW_K_CENTRE + 1)]
# Each of those panels has this many Gauss-Legendre nodes.
_LOW_K_NODES = 6
# Each step of δk near a band's edge has this many Gauss-Legendre nodes.
_EDGE_NODES = 8


@dataclass(frozen=True)
class LagGrid:
    """`size` even lags that span `period` km/s, and the wavenumbers of their cosine transform.

    A table holds the lags −3/2, −1/2, 1/2 ... in units of the step. On half steps the transform takes half
    the time.
    """

    period: float
    size: int

    @classmethod
    def covering(cls, longest_lag: float, step: float) -> Self:
        """A grid for lags up to `longest_lag`, and at least as fine as `step`. Both are in km/s."""
        rung = math.ceil(_PERIODS_PER_OCTAVE * math.log2(_PERIOD_PER_LENGTH * longest_lag))
        period = 2 ** (rung / _PERIODS_PER_OCTAVE)
        half_size = fft.next_fast_len(max(int(period / step / 2) + 1, 2 * _REACH), real=True)
        return cls(period, 2 * half_size)

    @property
    def longest_lag(self) -> float:
        """The longest lag that the grid serves, in km/s."""
        return self.period / _PERIOD_PER_LENGTH

    @property
    def step(self) -> float:
        """The spacing of the lags in km/s."""
        return self.period / self.size

    @property
    def dk(self) -> float:
        """The spacing δk of the wavenumbers in s/km."""
        return 2 * np.pi / self.period

    @property
    def k(self) -> Array:
        """The wavenumbers k_j = j·δk in s/km."""
        return self.dk * np.arange(self.size // 2)

    def band_weights(self, k_edges: Array) -> Array:
        """The weights w[n, j] with which ∫ A(k) dk/π over band n is Σ_j w[n, j] A(k_j).

        This holds for any A(k) that is a sum of cos(k·lag) over pixel pairs.
        """
        return _band_weights(self.period, tuple(k_edges.tolist()))

    def power_weights(self, power: Callable[[Array], Array], count: int) -> Array:
        """The weights w[row, j < count] with which ∫ P(k) A(k) dk/π is Σ_j w[row, j] A(k_j).

        `power(k)` returns one P per row, which need not be smooth at k = 0. A is as in `band_weights`.
        """
        nodes, spread = _low_k_quadrature()
        low = spread.shape[1]
        j = np.arange(1, max(count, low))
        at_nodes, at_steps = np.hsplit(power(self.dk * np.concatenate([nodes, j])), [len(nodes)])
        weights = np.zeros((len(at_steps), len(j) + 1))
        weights[:, 1:] = at_steps
        weights[:, 1:low] *= 1 - _low_k_share(j[: low - 1])
        weights[:, :low] += at_nodes @ spread
        return weights[:, :count] * (self.dk / np.pi)

    def to_lags(self, weights: Array, length: float) -> Array:
        """The table of Σ_j w[:, j] cos(k_j·lag) for lags up to `length`, shape (rows, entries of a table)."""
        spectrum = weights / (2 * self._spline_response(weights.shape[1]))
        spectrum[:, 0] *= 2
        positive = fft.dct(spectrum, type=3, n=self.size // 2)
        return np.concatenate([positive[:, 1::-1], positive[:, : self.table_size(length) - 2]], axis=1)

    def to_spectra(self, binned: Array, count: int) -> Array:
        """Σ cos(k_j·lag) over pixel pairs, for j < count, from pairs that were spread over a table."""
        positive = np.zeros((*binned.shape[:-1], self.size // 2))
        positive[..., : binned.shape[-1] - 2] = binned[..., 2:]
        positive[..., :2] += binned[..., 1::-1]
        spectra = fft.dct(positive, type=2, overwrite_x=True)[..., :count]
        return spectra / (2 * self._spline_response(count))

    def table_size(self, length: float) -> int:
        """The number of entries in a table for lags up to `length`.

        A lag touches four entries, and the half step may push it on by one.
        """
        return int(length / self.step) + 5

    def _spline_response(self, count: int) -> Array:
        """The Fourier transform sinc⁴ of a cubic B-spline, at the first `count` wavenumbers."""
        phase = np.maximum(np.arange(count) * (np.pi / self.size), 1e-20)
        return np.square(np.square(np.sin(phase) / phase))


@cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """The nodes and the weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=128)
def _band_weights(period: float, k_edges: tuple[float, ...]) -> Array:
    """The weights of `LagGrid.band_weights`: the integral over each band of the kernel around each k_j."""
    edges = np.array(k_edges) * period / (2 * np.pi)
    count = int(edges[-1]) + _REACH + 2
    # below[e, j] is the kernel's integral from −∞ to edge e, about k_j, for j from −count.
    below = 1.0 * (np.arange(-count, count) < edges[:, None])
    near = np.arange(_REACH, -_REACH - 1, -1)
    nodes, weights = gauss_legendre(_EDGE_NODES)
    offsets = (edges % 1)[:, None] - near
    steps = _fade_transform(offsets[..., None] - nodes) @ weights
    columns = count + edges.astype(int)[:, None] + near
    np.put_along_axis(below, columns, np.cumsum(steps, axis=1), axis=1)
    both_signs = np.diff(below, axis=0)
    # A is even in k, so the weight at −k_j is added to that at k_j.
    folded = both_signs[:, count:].copy()
    folded[:, 1:] += both_signs[:, count - 1 : 0 : -1]
    return folded * (2 / period)


def _fade_transform(offset: Array) -> Array:
    """The fade's Fourier transform, the kernel that interpolates between the k_j. Offsets count in δk."""
    return np.sinc(offset) * np.exp(-((np.pi * _FADE * offset) ** 2))


@cache
def _low_k_quadrature() -> tuple[Array, Array]:
    """The quadrature's nodes in units of δk, and the matrix that takes P at them to weights at the k_j."""
    edges = _LOW_K_PANELS
    nodes, weights = gauss_legendre(_LOW_K_NODES)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    w = (np.diff(edges)[:, None] * weights).ravel() * _low_k_share(x)
    j = np.arange(int(edges[-1]) + _REACH)
    spread = _fade_transform(x[:, None] - j) + _fade_transform(x[:, None] + j) * (j > 0)
    return x, w[:, None] * spread


def _low_k_share(j: Array) -> Array:
    """The share of P at k = j·δk that is integrated by quadrature: a smooth step from one down to zero."""
    return erfc((j - _LOW_K_CENTRE) / _LOW_K_WIDTH) / 2
