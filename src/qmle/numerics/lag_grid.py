"""Integrals over k as sums over one even grid. See docs/method.md, "Sums over pixel pairs".

Pixel pairs are at most a forest's length apart. A function of lag may therefore be faded out beyond that
length and repeated with a longer period, which turns its Fourier integral into a sum over k_j = j·δk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft
from scipy.special import erfc, roots_legendre

from qmle.units import Array

_PERIOD_PER_LENGTH = 2.5
_PERIODS_AN_OCTAVE = 8
# The fade is an erf step at half the period, this wide in periods: 1e-10 from one at the longest lag.
_FADE = 0.022
# Its Fourier transform is below 1e-11 beyond this many steps of δk.
_REACH = 70
# P may have a cusp at k = 0. Below an erf step with this centre and width, in steps of δk, it is therefore
# integrated by quadrature: in panels that shrink fourfold towards zero, and then in whole steps.
_LOW_K_CENTRE, _LOW_K_WIDTH = 13, 2.6
_LOW_K_PANELS = np.r_[0, 2.0 ** np.arange(-15, 0, 2), np.arange(1, 2 * _LOW_K_CENTRE + 1)]
# Gauss-Legendre nodes in each such panel, and in each step of δk at a band's edge.
_LOW_K_NODES, _EDGE_NODES = 6, 8


@dataclass(frozen=True)
class LagGrid:
    """`size` lags that span `period` km/s, and the wavenumbers of their cosine transform.

    A table holds the lags −3/2, −1/2, 1/2 ... in steps. On half steps the transform takes half the time.
    """

    period: float
    size: int

    @classmethod
    def covering(cls, longest_lag: float, step: float) -> "LagGrid":
        """A grid at least as fine as `step`. Periods lie on a ladder, so that similar lengths share them."""
        rung = math.ceil(_PERIODS_AN_OCTAVE * math.log2(_PERIOD_PER_LENGTH * longest_lag))
        period = 2 ** (rung / _PERIODS_AN_OCTAVE)
        half_size = fft.next_fast_len(max(int(period / step / 2) + 1, 2 * _REACH), real=True)
        return cls(period, 2 * half_size)

    @property
    def longest_lag(self) -> float:
        return self.period / _PERIOD_PER_LENGTH

    @property
    def step(self) -> float:
        return self.period / self.size

    @property
    def dk(self) -> float:
        return 2 * np.pi / self.period

    @property
    def k(self) -> Array:
        return self.dk * np.arange(self.size // 2)

    def band_weights(self, k_edges: Array) -> Array:
        """w[n, j], with ∫ over band n of A(k) dk/π = Σ_j w[n, j] A(k_j) for A = Σ pairs cos(k·lag)."""
        return _band_weights(self.period, tuple(k_edges.tolist()))

    def power_weights(self, power: Callable[[Array], Array], count: int) -> Array:
        """w[z, j < count], with ∫ P(k, z) A(k) dk/π = Σ_j w[z, j] A(k_j). P need not be smooth at k = 0."""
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
        """Cubic B-spline coefficients of Σ_j w[:, j] cos(k_j u), shape (rows, lags of a table)."""
        spectrum = weights / (2 * self._spline_response(weights.shape[1]))
        spectrum[:, 0] *= 2
        positive = fft.dct(spectrum, type=3, n=self.size // 2)
        return np.concatenate([positive[:, 1::-1], positive[:, : self.table_size(length) - 2]], axis=1)

    def to_spectra(self, binned: Array, count: int) -> Array:
        """Σ pairs cos(k_j·lag) for j < count, from pairs that were spread over the lags of a table."""
        positive = np.zeros((*binned.shape[:-1], self.size // 2))
        positive[..., : binned.shape[-1] - 2] = binned[..., 2:]
        positive[..., :2] += binned[..., 1::-1]
        spectra = fft.dct(positive, type=2, overwrite_x=True)[..., :count]
        return spectra / (2 * self._spline_response(count))

    def table_size(self, length: float) -> int:
        """A lag touches four entries, and the half step may push it on by one."""
        return int(length / self.step) + 5

    def _spline_response(self, count: int) -> Array:
        """sinc⁴."""
        phase = np.maximum(np.arange(count) * (np.pi / self.size), 1e-20)
        return np.square(np.square(np.sin(phase) / phase))


def _fade_transform(offset: Array) -> Array:
    """The kernel that interpolates between the k_j, with offsets in steps of δk."""
    return np.sinc(offset) * np.exp(-((np.pi * _FADE * offset) ** 2))


@cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=128)
def _band_weights(period: float, k_edges: tuple[float, ...]) -> Array:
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
    folded = both_signs[:, count:].copy()
    folded[:, 1:] += both_signs[:, count - 1 : 0 : -1]
    return folded * (2 / period)


def _low_k_share(j: Array) -> Array:
    """A smooth step, which parts the k that need quadrature from those that can be sampled."""
    return erfc((j - _LOW_K_CENTRE) / _LOW_K_WIDTH) / 2


@cache
def _low_k_quadrature() -> tuple[Array, Array]:
    """Nodes in steps of δk, and the matrix that takes P at them to weights at the k_j."""
    edges = _LOW_K_PANELS
    nodes, weights = gauss_legendre(_LOW_K_NODES)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    w = (np.diff(edges)[:, None] * weights).ravel() * _low_k_share(x)
    j = np.arange(int(edges[-1]) + _REACH)
    spread = _fade_transform(x[:, None] - j) + _fade_transform(x[:, None] + j) * (j > 0)
    return x, w[:, None] * spread
