"""Each Q as E G Eᵀ, with few columns in E and a small core G. See docs/method.md, "The Fisher matrix"."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qmle.bins import Bins
from qmle.estimator.bands import Bands
from qmle.numerics.banded import apply_to_rows
from qmle.numerics.block_traces import STACK, Side
from qmle.numerics.envelopes import (
    MOST_Z_KERNELS,
    SPARE,
    SPARE_A_STEP_OF_ACCURACY,
    Envelopes,
    envelopes,
    fit_cores,
    legendre_table,
)
from qmle.numerics.lag_grid import gauss_legendre
from qmle.numerics.simd import LANES
from qmle.numerics.small_matrices import aligned_empty
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# MERGED: Each Q as E G Eᵀ, with few columns in E and a small core G. See docs/method.md, "The Fisher matrix".
# MERGED: Neighbouring narrow bands form a group. A group's columns are a set of smooth envelopes, each times the
# MERGED: group's central cosine and then its sine.

# Spare envelopes for each z bin's width that a long forest crosses. They keep F within about 1e-3.
_SPARE_A_Z_WIDTH = 2.75
# Larger groups need fewer spare envelopes in all, but have larger cores. The cost is least near this size.
_GROUP_MODES, _MOST_GROUP_BANDS = 12, 16
# Marginalisation leaves little of the first band, so its errors count for more. It gets more spare envelopes.
_MOST_BANDS_IN_FIRST_GROUP = 8
# Ranks are multiples of this, so that a group has whole vectors of columns, and forests share envelopes.
_RANK_STEP = LANES


@dataclass(frozen=True, eq=False)
class Group:
    bands: slice
    columns: slice
    k_centre: float
    envelopes: Envelopes
    clearance: float
    """How many of the smallest groups would fit between it and the nearer of k = 0 and Nyquist."""

    @property
    def rank(self) -> int:
        return (self.columns.stop - self.columns.start) // 2


def band_groups(bands: Bands, accuracy: int) -> list[Group]:
    k_edges = bands.k_edges.tolist()
    modes_a_k = bands.geometry.length / (2 * np.pi)
    modes_below = [k * modes_a_k for k in k_edges]
    modes_to_nyquist = bands.geometry.nyquist * modes_a_k
    spare = max(SPARE, _SPARE_A_Z_WIDTH * (len(bands.z_bins) - 1))
    spare += SPARE_A_STEP_OF_ACCURACY * (accuracy - 1)
    z_kernels = min(len(bands.z_bins), MOST_Z_KERNELS)
    groups: list[Group] = []
    first = column = 0
    while first < len(k_edges) - 1:
        modes = max(modes_below[first + 1] - modes_below[first], _GROUP_MODES)
        rank = _RANK_STEP * math.ceil((modes + spare) / _RANK_STEP)
        last_edge_that_fits = bisect_left(modes_below, modes_below[first] + rank - spare) - 1
        most_bands = _MOST_GROUP_BANDS if groups else _MOST_BANDS_IN_FIRST_GROUP
        stop = min(max(last_edge_that_fits, first + 1), first + most_bands)
        columns = slice(column, column + 2 * rank)
        centre = (k_edges[first] + k_edges[stop]) / 2
        clearance = max(min(modes_below[first], modes_to_nyquist - modes_below[stop]), 0) / _GROUP_MODES
        shapes = envelopes(rank, accuracy, z_kernels)
        groups.append(Group(slice(first, stop), columns, centre, shapes, clearance))
        first = stop
        column = columns.stop
    return groups


def frame_rows(geometry: Geometry, groups: list[Group]) -> Array:
    """Eᵀ, or (R E)ᵀ with a resolution matrix: shape (columns, pixels), in single precision."""
    v = geometry.v - geometry.v[0]
    turns = np.outer([group.k_centre / (2 * np.pi) for group in groups], v)
    phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    carriers = np.stack([np.cos(phase), np.sin(phase)], axis=1)  # (groups, 2, pixels)

    degrees = max(group.envelopes.legendre.shape[1] for group in groups)
    legendre = legendre_table(2 * v / v[-1] - 1, degrees)

    rows = np.empty((groups[-1].columns.stop, len(v)), np.float32)
    for alike in alike_neighbours(groups):
        first, last = groups[alike.start], groups[alike.stop - 1]
        series = first.envelopes.legendre
        shapes = series @ legendre[: series.shape[1]]
        own = rows[first.columns.start : last.columns.stop].reshape(-1, first.rank, 2, len(v))
        np.multiply(shapes[:, None], carriers[alike, None], out=own)
    if geometry.matrix is not None:
        apply_to_rows(geometry.matrix, rows)
    return rows


def alike_neighbours(groups: list[Group]) -> list[slice]:
    """The runs of groups that have the same envelopes, and so can be taken at once."""
    starts = [n for n, group in enumerate(groups) if n == 0 or group.envelopes is not groups[n - 1].envelopes]
    return [slice(start, stop) for start, stop in pairwise([*starts, len(groups)])]


# MERGED: The small matrices G with which Q = E G Eᵀ on a frame E. See docs/method.md, "The Fisher matrix".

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
