"""Each Q written as E G Eᵀ, with few columns in E and a small matrix G.

The Q of a narrow band is a fast wave, the *carrier*, times a slowly varying function. A few smooth shapes
along the forest, the *envelopes* of `numerics/envelopes.py`, span that function.

- A *group* is a run of neighbouring bands that share one carrier and one set of envelopes.
- The *frame* E, shape (pixels, columns), holds the columns of all groups side by side. A group has two
  columns per envelope: the envelope times the carrier's cosine, and the envelope times its sine.
- The *core* G of a bin is the small matrix with which Q ≈ E G Eᵀ, on the columns of the bin's group.

A range Δk holds Δk L / 2π Fourier *modes* of a forest of length L. A group has one envelope per mode, and
some *spare* ones. See docs/explanation/fast-algorithm.md, "The Fisher matrix".
"""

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
    SPARE_ENVELOPES,
    SPARE_PER_ACCURACY_STEP,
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

# A long forest gets this many spare envelopes per z bin that it crosses. They keep F within about 1e-3.
_SPARE_PER_Z_WIDTH = 2.75
# In a piece that is longer than this many z bins, the corners of their kernels weigh most on groups of few
# modes. Those get more spare envelopes.
_LONG_IN_Z_WIDTHS = 1.5
_FEW_MODES = 16
_SPARE_WITH_FEW_MODES = 16
# A resolution matrix leaves so little of the highest bands that a piece's two ends carry much of their F.
# That is hard to follow where an end lies just beyond a corner of the z kernels. In a long piece, groups of
# few modes then get more steps of accuracy. Each row has the share of the Nyquist frequency above which it
# holds, the z widths between corner and end below which it holds, and its steps. The last that holds counts.
_STEPS_WHERE_DAMPED = ((0.5, 0.2, 1), (0.7, 0.1, 3))
# Larger groups need fewer spare envelopes in all, but have larger cores. The cost is least for a group of
# about this many Fourier modes.
_GROUP_MODES = 12
_MOST_GROUP_BANDS = 16
# Marginalisation leaves little of the first band, so its errors count for more. Its group takes fewer bands,
# which leaves more of its envelopes spare.
_MOST_BANDS_IN_FIRST_GROUP = 8
# Ranks are multiples of this, so that a group has whole vectors of columns, and forests share envelopes.
_RANK_STEP = LANES

# A band is integrated on this many Gauss-Legendre nodes, and one more for each so many radians by which
# e^{ikL} turns across it. The extra nodes come in fours, so that forests can share them.
_FEWEST_NODES = 16
_RADIANS_PER_NODE = 3


@dataclass(frozen=True, eq=False)
class Group:
    """Neighbouring bands that share one carrier and one set of envelopes."""

    bands: slice
    """The indices of its k bands."""
    columns: slice
    """The indices of its columns in the frame."""
    k_centre: float
    """The wavenumber k₀ of its carrier, in s/km."""
    envelopes: Envelopes
    spare: int
    """How many of its last envelopes do not count when its coupling with another group is measured."""
    clearance: float
    """Its distance from the nearer of k = 0 and the Nyquist frequency, in units of `_GROUP_MODES` modes."""

    @property
    def band_count(self) -> int:
        return self.bands.stop - self.bands.start

    @property
    def rank(self) -> int:
        """The number of its envelopes."""
        return (self.columns.stop - self.columns.start) // 2


@dataclass(frozen=True, eq=False)
class Cores:
    """The core G of every bin, in single precision.

    Cores are numbered z + (z bins)·k, so that those of one group lie together. `numerics/block_traces.py`
    defines their real and their compact form.
    """

    values: Array
    """The elements of all cores in real form, as a flat array. Groups with equal cores share one copy."""
    compact: Array
    """The elements of all cores in compact form, as a flat array."""
    stacks: Array
    """One `block_traces.STACK` per group, which says where its cores lie in those arrays."""
    places: Array
    """The bin of each core, where bins are numbered k + (k bands)·z."""
    scale: Array
    """The factor by which each bin's core must be multiplied. It is kept apart, since W² can underflow."""

    @property
    def by_group(self) -> list[Array]:
        """The cores of each group in real form, shape (the group's bands × z bins, columns, columns)."""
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
        """Put values of the unscaled cores, shape (cores, forests), in the order of the bins, and scale them.

        The result has the shape (forests, bins).
        """
        return forms[np.argsort(self.places)].T * self.scale


def band_groups(bands: Bands, accuracy: int) -> list[Group]:
    """Divide the bands into groups, from low k to high, and give each group its envelopes."""
    k_edges = bands.k_edges.tolist()
    modes_per_k = bands.geometry.length / (2 * np.pi)
    modes_below = [k * modes_per_k for k in k_edges]
    modes_to_nyquist = bands.geometry.nyquist * modes_per_k
    z_kernels = min(len(bands.z_bins), MOST_Z_KERNELS)
    groups: list[Group] = []
    first = column = 0  # The next group's first band, and its first column in E.
    while first < len(k_edges) - 1:
        modes = max(modes_below[first + 1] - modes_below[first], _GROUP_MODES)
        least_spare, own_accuracy = _spare_and_accuracy(bands, k_edges[first], modes, accuracy)
        spare = least_spare + SPARE_PER_ACCURACY_STEP * (accuracy - 1)
        rank = _RANK_STEP * math.ceil((modes + spare) / _RANK_STEP)
        last_edge_that_fits = bisect_left(modes_below, modes_below[first] + rank - spare) - 1
        most_bands = _MOST_GROUP_BANDS if groups else _MOST_BANDS_IN_FIRST_GROUP
        stop = min(max(last_edge_that_fits, first + 1), first + most_bands)
        columns = slice(column, column + 2 * rank)
        centre = (k_edges[first] + k_edges[stop]) / 2
        modes_to_nearer_end = min(modes_below[first], modes_to_nyquist - modes_below[stop])
        clearance = max(modes_to_nearer_end, 0) / _GROUP_MODES
        shapes = envelopes(rank, own_accuracy, z_kernels, spare)
        groups.append(Group(slice(first, stop), columns, centre, shapes, least_spare, clearance))
        first = stop
        column = columns.stop
    return groups


def frame_rows(geometry: Geometry, groups: list[Group]) -> Array:
    """The transposed frame Eᵀ, shape (columns, pixels), in single precision.

    With a resolution matrix it is (R E)ᵀ.
    """
    v = geometry.v - geometry.v[0]
    turns = np.outer([group.k_centre / (2 * np.pi) for group in groups], v)
    # Whole turns are taken off in double precision, so that single precision is enough for the rest.
    phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    carriers = np.stack([np.cos(phase), np.sin(phase)], axis=1)  # (groups, 2, pixels)

    degrees = max(group.envelopes.legendre.shape[1] for group in groups)
    legendre = legendre_table(2 * v / v[-1] - 1, degrees)

    rows = np.empty((groups[-1].columns.stop, len(v)), np.float32)
    for alike in _alike_neighbours(groups):
        first, last = groups[alike.start], groups[alike.stop - 1]
        series = first.envelopes.legendre
        shapes = series @ legendre[: series.shape[1]]
        own = rows[first.columns.start : last.columns.stop].reshape(-1, first.rank, 2, len(v))
        np.multiply(shapes[:, None], carriers[alike, None], out=own)
    if geometry.matrix is not None:
        apply_to_rows(geometry.matrix, rows)
    return rows


def frame_cores(geometry: Geometry, groups: list[Group], bins: Bins, z_bins: range, parts: int = 1) -> Cores:
    """The cores of `bins` in the z bins `z_bins`. `bins` has `parts` bands for each band of the groups.

    Each core is the envelopes' fit to I_m(z) h(v − v′), where h is the Fourier transform of its band about
    the carrier.
    """
    edges = bins.k_edges[: groups[-1].bands.stop * parts + 1]
    band_counts = [parts * group.band_count for group in groups]
    carriers = np.repeat([group.k_centre for group in groups], band_counts)
    offsets = np.array([edges[:-1], edges[1:]]) - carriers  # Each band's two edges, counted from its carrier.
    # With W = 1, cores do not depend on where their group lies in k, so evenly spaced groups share them.
    repeats = _repeats(groups, offsets, parts) if geometry.matrix is not None else [False] * len(groups)
    stacks, size = _stacks(groups, parts * len(z_bins), repeats)
    values, compact = aligned_empty(size), aligned_empty(size // 4)

    scale = np.empty(len(carriers))
    fitted = ~np.repeat(repeats, band_counts)
    start = 0
    for alike in _alike_neighbours(groups):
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


def _spare_and_accuracy(bands: Bands, k: float, modes: float, accuracy: int) -> tuple[int, int]:
    """For a group of `modes` from `k` on: its spare envelopes by default, and the accuracy of their fit."""
    geometry = bands.geometry
    spare = max(SPARE_ENVELOPES, math.ceil(_SPARE_PER_Z_WIDTH * (len(bands.z_bins) - 1)))
    is_long = geometry.z[-1] - geometry.z[0] > _LONG_IN_Z_WIDTHS * bands.bins.z_width
    if not is_long or modes >= _FEW_MODES:
        return spare, accuracy
    spare = max(spare, _SPARE_WITH_FEW_MODES)
    if geometry.matrix is None:
        return spare, accuracy
    z_width_in_kms = C_KMS * bands.bins.z_width / (1 + geometry.z[0])
    steps = 0
    for share_of_nyquist, z_widths, more_steps in _STEPS_WHERE_DAMPED:
        if k > share_of_nyquist * geometry.nyquist and bands.corner_clearance < z_widths * z_width_in_kms:
            steps = more_steps
    return spare + SPARE_PER_ACCURACY_STEP * steps, accuracy + steps


def _alike_neighbours(groups: list[Group]) -> list[slice]:
    """The runs of neighbouring groups that have the same envelopes, and so can be computed together."""
    starts = [n for n, group in enumerate(groups) if n == 0 or group.envelopes is not groups[n - 1].envelopes]
    return [slice(start, stop) for start, stop in pairwise([*starts, len(groups)])]


def _repeats(groups: list[Group], offsets: Array, parts: int) -> list[bool]:
    """For each group, whether it has the same envelopes and band offsets as the group before it."""
    # Edges are compared to ten digits, so that rounding errors do not make equal bands differ.
    rounded = np.rint(offsets[1] / offsets[1].max() * 1e10).tolist()
    shapes = [
        (group.envelopes, rounded[group.bands.start * parts : group.bands.stop * parts]) for group in groups
    ]
    return [False, *(shape == last for last, shape in pairwise(shapes))]


def _stacks(groups: list[Group], cores_per_band: int, repeats: list[bool]) -> tuple[Array, int]:
    """A `STACK` for each group, and the number of elements that all the cores take in real form."""
    stacks = []
    start = size = 0
    for group, repeat in zip(groups, repeats, strict=True):
        count = group.band_count * cores_per_band
        width = 2 * group.rank
        if not repeat:
            start = size
            size += count * width**2
        stacks.append((start, count, width, group.columns.start, group.bands.start * cores_per_band))
    return np.array(stacks, STACK), size


def _squares(flat: Array, start: int, count: int, side: int) -> Array:
    """A view of `count` square matrices that lie in a flat array from the index `start` on."""
    return flat[start : start + count * side**2].reshape(count, side, side)


def _band_quadrature(geometry: Geometry, carriers: Array, edges: Array) -> tuple[Array, Array]:
    """Nodes and terms, shape (bands, nodes), with h(u) = ∫ W²(k) e^{i(k − k₀)u} dk/π = Σ terms e^{i·nodes·u}.

    The nodes, like the bands' `edges` of shape (2, bands), count from each band's carrier k₀.
    """
    low, high = edges[..., None]
    widths = high - low
    more_nodes = 4 * int(widths.max() * geometry.length / (4 * _RADIANS_PER_NODE))
    nodes, weights = gauss_legendre(_FEWEST_NODES + more_nodes)
    k_offsets = low + widths * nodes
    return k_offsets, geometry.window_squared(carriers[:, None] + k_offsets) * weights * (widths / np.pi)


def _z_kernels(geometry: Geometry, points: int, bins: Bins, z_bins: range) -> Array:
    """I_m(z_ij) for the pairs of points on the even grid of the envelopes' fit, indexed by [m, i + j]."""
    midpoints = geometry.v[0] + np.arange(2 * points - 1) * (geometry.length / (2 * points - 2))
    return bins.z_kernels(np.expm1(midpoints / C_KMS), z_bins).astype(np.float32)
