"""The small matrices G with which Q = E G Eᵀ on a frame E. See docs/method.md, "The Fisher matrix"."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qmle.bins import Bins
from qmle.estimator.frame import Group, alike_neighbours
from qmle.numerics.block_traces import STACK, Side
from qmle.numerics.core_fit import fit_cores
from qmle.numerics.lag_grid import gauss_legendre
from qmle.numerics.small_products import aligned_empty
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# Gauss-Legendre nodes across a band: enough for e^{ikL}, in multiples of four so that forests share them.
_FEWEST_NODES, _RADIANS_A_NODE = 16, 3


@dataclass(frozen=True, eq=False)
class Cores:
    """G for every bin, in single precision. They are numbered z + (z bins)·k, so a group's lie together."""

    values: Array
    """All their elements. Groups with equal cores share them."""
    compact: Array
    """The same in the compact form of `block_traces`."""
    stacks: Array
    """Where each group's cores are, as `block_traces.STACK`."""
    places: Array
    """Each core's bin, in the order k + (k bands)·z."""
    scale: Array
    """What the core of each bin must be multiplied by. W² can underflow single precision."""

    @property
    def blocks(self) -> list[Array]:
        """For each group, shape (bands in it × z bins, columns, columns)."""
        return [
            _squares(self.values, start, count, width) for start, count, width, *_ in self.stacks.tolist()
        ]

    @property
    def in_real_form(self) -> Side:
        return Side(self.values, self.stacks, self.places)

    @property
    def in_compact_form(self) -> Side:
        return Side(self.compact, self.stacks, self.places)

    def by_bin(self, forms: Array) -> Array:
        """From values of the unscaled cores, shape (cores, forests), to the shape (forests, bins)."""
        return forms[np.argsort(self.places)].T * self.scale


def frame_cores(geometry: Geometry, groups: list[Group], bins: Bins, z_bins: range, parts: int = 1) -> Cores:
    """The cores of `bins`, which has `parts` bands for each band of the groups.

    Each is the envelopes' fit to I_m(z) h(v − v′), where h is its band's Fourier transform about the carrier.
    """
    edges = bins.k_edges[: groups[-1].bands.stop * parts + 1]
    band_counts = [parts * (group.bands.stop - group.bands.start) for group in groups]
    carriers = np.repeat([group.k_centre for group in groups], band_counts)
    offsets = np.array([edges[:-1], edges[1:]]) - carriers  # Of each band's edges from its carrier.
    # With W = 1, cores do not depend on where their group lies in k, so evenly spaced groups share them.
    repeats = _repeats(groups, offsets, parts) if geometry.matrix is not None else [False] * len(groups)
    stacks, size = _stacks(groups, parts * len(z_bins), repeats)
    values, compact = aligned_empty(size), aligned_empty(size // 4)

    scale = np.empty(len(carriers))
    fitted = ~np.repeat(repeats, band_counts)
    start = 0
    for alike in alike_neighbours(groups):
        first, last = groups[alike.start], groups[alike.stop - 1]
        own = slice(first.bands.start * parts, last.bands.stop * parts)
        k_offsets, terms = _band_quadrature(geometry, carriers[own], offsets[:, own])
        scale[own] = np.maximum(terms.sum(axis=1), np.finfo(float).tiny)
        rank, points = first.envelopes.analysis.shape
        terms = (terms / scale[own, None])[fitted[own]]
        phase_steps = k_offsets[fitted[own]] * (geometry.length / (points - 1))
        count = len(terms) * len(z_bins)
        forms = _squares(values, start, count, 2 * rank), _squares(compact, start // 4, count, rank)
        z_kernels = _z_kernels(geometry, points, bins, z_bins)
        fit_cores(terms, phase_steps, z_kernels, first.envelopes.analysis, *forms)
        start += forms[0].size
    places = np.arange(len(z_bins) * len(scale)).reshape(len(z_bins), -1).T.ravel()
    return Cores(values, compact, stacks, places, np.tile(scale, len(z_bins)))


def _squares(flat: Array, start: int, count: int, side: int) -> Array:
    return flat[start : start + count * side**2].reshape(count, side, side)


def _repeats(groups: list[Group], offsets: Array, parts: int) -> list[bool]:
    """Whether each group has the bands and the envelopes of the one before it."""
    # Rounding must not part equal bands.
    rounded = np.rint(offsets[1] / offsets[1].max() * 1e10).tolist()
    shapes = [(group.rank, rounded[group.bands.start * parts : group.bands.stop * parts]) for group in groups]
    return [False, *(shape == last for last, shape in pairwise(shapes))]


def _stacks(groups: list[Group], cores_a_band: int, repeats: list[bool]) -> tuple[Array, int]:
    """Where each group's cores will be, and how many elements there are in all."""
    stacks = []
    start = size = 0
    for group, repeat in zip(groups, repeats, strict=True):
        count = (group.bands.stop - group.bands.start) * cores_a_band
        width = 2 * group.rank
        if not repeat:
            start = size
            size += count * width**2
        stacks.append((start, count, width, group.columns.start, group.bands.start * cores_a_band))
    return np.array(stacks, STACK), size


def _z_kernels(geometry: Geometry, points: int, bins: Bins, z_bins: range) -> Array:
    """I_m of the pair (i, j) on the envelopes' even grid across the forest, indexed by [m, i + j]."""
    midpoints = geometry.v[0] + np.arange(2 * points - 1) * (geometry.length / (2 * points - 2))
    return bins.z_kernels(np.expm1(midpoints / C_KMS), z_bins).astype(np.float32)


def _band_quadrature(geometry: Geometry, carriers: Array, edges: Array) -> tuple[Array, Array]:
    """Nodes and terms, shape (bands, nodes), with h(u) = ∫ W²(k) e^{i(k − k₀)u} dk/π = Σ terms e^{i·nodes·u}.

    The nodes, like the bands' `edges` of shape (2, bands), count from each band's carrier k₀.
    """
    low, high = edges[..., None]
    widths = high - low
    more_nodes = 4 * int(widths.max() * geometry.length / (4 * _RADIANS_A_NODE))
    nodes, weights = gauss_legendre(_FEWEST_NODES + more_nodes)
    k_offsets = low + widths * nodes
    return k_offsets, geometry.window_squared(carriers[:, None] + k_offsets) * weights * (widths / np.pi)
