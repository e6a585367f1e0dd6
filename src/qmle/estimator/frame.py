"""Each Q as E G Eᵀ, with few columns in E and a small core G. See docs/method.md, "The Fisher matrix".

Neighbouring narrow bands form a group. A group's columns are a set of smooth envelopes, each times the
group's central cosine and then its sine.
"""

from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.estimator.bands import Bands
from qmle.numerics import resolution
from qmle.numerics.block_traces import STACK
from qmle.numerics.core_fit import fit_cores
from qmle.numerics.envelopes import SPARE, SPARE_A_STEP_OF_ACCURACY, Envelopes, envelopes, legendre_table
from qmle.numerics.lag_grid import gauss_legendre
from qmle.numerics.simd import LANES
from qmle.numerics.small_products import aligned_empty
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# Spare envelopes for each z bin's width that a long forest crosses. They keep F within about 1e-3.
_SPARE_A_Z_WIDTH = 2.75
# Larger groups need fewer spare envelopes in all, but have larger cores. The cost is least near this size.
_GROUP_MODES, _MOST_GROUP_BANDS = 12, 8
# Ranks are multiples of this, so that a group has whole vectors of columns, and forests share envelopes.
_RANK_STEP = LANES
# Gauss-Legendre nodes across a band: enough for e^{ikL}, in multiples of four so that forests share them.
_FEWEST_NODES, _RADIANS_A_NODE = 16, 3


@dataclass(frozen=True, eq=False)
class Group:
    bands: slice
    columns: slice
    k_centre: float
    envelopes: Envelopes

    @property
    def rank(self) -> int:
        return (self.columns.stop - self.columns.start) // 2


@dataclass(frozen=True, eq=False)
class Cores:
    """G for every bin, in single precision, in the order z + (z bins)·k."""

    values: Array
    """All their elements. Groups with equal cores share them."""
    compact: Array
    """The same in the compact form of `block_traces`."""
    stacks: Array
    """Where each group's cores are, as `block_traces.STACK`."""
    scale: Array
    """What each core must be multiplied by, shape (bands × z bins,). W² can underflow single precision."""

    @property
    def blocks(self) -> list[Array]:
        """For each group, shape (bands in it × z bins, columns, columns)."""
        return [self.forms(group)[0] for group in range(len(self.stacks))]

    def forms(self, group: int) -> tuple[Array, Array]:
        """Views of a group's cores and of their compact forms."""
        start, count, width, *_ = self.stacks[group].tolist()
        stop = start + count * width**2
        cores = self.values[start:stop].reshape(count, width, width)
        return cores, self.compact[start // 4 : stop // 4].reshape(count, width // 2, width // 2)


def band_groups(bands: Bands, accuracy: int) -> list[Group]:
    k_edges = bands.k_edges
    modes_below = k_edges * bands.geometry.length / (2 * np.pi)
    spare = max(SPARE, _SPARE_A_Z_WIDTH * (len(bands.z_bins) - 1))
    spare += SPARE_A_STEP_OF_ACCURACY * (accuracy - 1)
    groups: list[Group] = []
    first = column = 0
    while first < len(k_edges) - 1:
        modes = max(modes_below[first + 1] - modes_below[first], _GROUP_MODES)
        rank = _RANK_STEP * int(np.ceil((modes + spare) / _RANK_STEP))
        last_edge_that_fits = int(modes_below.searchsorted(modes_below[first] + rank - spare)) - 1
        stop = min(max(last_edge_that_fits, first + 1), first + _MOST_GROUP_BANDS)
        columns = slice(column, column + 2 * rank)
        centre = (k_edges[first] + k_edges[stop]) / 2
        groups.append(Group(slice(first, stop), columns, centre, envelopes(rank, accuracy)))
        first = stop
        column = columns.stop
    return groups


def frame_rows(geometry: Geometry, groups: list[Group]) -> Array:
    """Eᵀ, or (R E)ᵀ with a resolution matrix: shape (columns, pixels), in single precision."""
    v = geometry.v - geometry.v[0]
    turns = np.outer([group.k_centre / (2 * np.pi) for group in groups], v)
    phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    carriers = np.stack([np.cos(phase), np.sin(phase)], axis=1)  # (groups, 2, pixels)

    series = {group.rank: group.envelopes.legendre for group in groups}
    legendre = legendre_table(2 * v / v[-1] - 1, series[max(series)].shape[1])
    shapes = {rank: terms @ legendre[: terms.shape[1]] for rank, terms in series.items()}

    rows = np.empty((groups[-1].columns.stop, len(v)), np.float32)
    for group, carrier in zip(groups, carriers, strict=True):
        np.multiply(shapes[group.rank][:, None], carrier, out=rows[group.columns].reshape(group.rank, 2, -1))
    if geometry.matrix is not None:
        resolution.apply_to_rows(geometry.matrix, rows)
    return rows


def frame_cores(geometry: Geometry, groups: list[Group], bins: Bins, z_bins: range, parts: int = 1) -> Cores:
    """The cores of `bins`, which has `parts` bands for each band of the groups.

    Each is the envelopes' fit to I_m(z) h(v − v′), where h is its band's Fourier transform about the carrier.
    """
    offsets = [
        bins.k_edges[group.bands.start * parts : group.bands.stop * parts + 1] - group.k_centre
        for group in groups
    ]
    # With W = 1, cores do not depend on where their group lies in k, so evenly spaced groups share them.
    repeats = [
        geometry.matrix is not None
        and n > 0
        and _alike(offsets[n], offsets[n - 1])
        and group.rank == groups[n - 1].rank
        for n, group in enumerate(groups)
    ]
    stacks, size = _stacks(groups, parts * len(z_bins), repeats)
    cores = Cores(aligned_empty(size), aligned_empty(size // 4), stacks, np.empty(stacks["count"].sum()))

    grids = {group.envelopes.analysis.shape[1] for group in groups}
    z_kernels = {points: _z_kernels(geometry, points, bins, z_bins) for points in grids}
    scales: list[Array] = []
    for n, group in enumerate(groups):
        if repeats[n]:
            scales.append(scales[-1])
            continue
        analysis = group.envelopes.analysis
        points = analysis.shape[1]
        k_offsets, terms = _band_quadrature(geometry, group.k_centre, offsets[n])
        at_zero_lag = np.maximum(terms.sum(axis=1), np.finfo(float).tiny)
        phase_steps = k_offsets * (geometry.length / (points - 1))
        fit_cores(terms / at_zero_lag[:, None], phase_steps, z_kernels[points], analysis, *cores.forms(n))
        scales.append(at_zero_lag)
    cores.scale[:] = np.repeat(np.concatenate(scales), len(z_bins))
    return cores


def _alike(edges: Array, other_edges: Array) -> bool:
    return len(edges) == len(other_edges) and abs(edges - other_edges).max() < 1e-12 * edges[-1]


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
    midpoints = np.linspace(geometry.v[0], geometry.v[-1], 2 * points - 1)
    return bins.z_kernels(np.expm1(midpoints / C_KMS), z_bins).astype(np.float32)


def _band_quadrature(geometry: Geometry, k_centre: float, edges: Array) -> tuple[Array, Array]:
    """Nodes and terms, shape (bands, nodes), with h(u) = ∫ W²(k) e^{i(k − k₀)u} dk/π = Σ terms e^{i·nodes·u}.

    The nodes, like the bands' `edges`, count from the carrier's k₀.
    """
    widths = (edges[1:] - edges[:-1])[:, None]
    more_nodes = 4 * int(widths.max() * geometry.length / (4 * _RADIANS_A_NODE))
    nodes, weights = gauss_legendre(_FEWEST_NODES + more_nodes)
    k_offsets = edges[:-1, None] + widths * nodes
    return k_offsets, geometry.window_squared(k_centre + k_offsets) * weights * (widths / np.pi)
