"""Each Q as E G Eᵀ, with few columns in E and a small core G. See docs/method.md, "The Fisher matrix".

Neighbouring narrow bands form a group. A group's columns are a set of smooth envelopes, each times the
group's central cosine and then its sine.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qmle.estimator.bands import Bands
from qmle.numerics import resolution
from qmle.numerics.envelopes import (
    MOST_Z_KERNELS,
    SPARE,
    SPARE_A_STEP_OF_ACCURACY,
    Envelopes,
    envelopes,
    legendre_table,
)
from qmle.numerics.simd import LANES
from qmle.preparation.geometry import Geometry
from qmle.units import Array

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
        resolution.apply_to_rows(geometry.matrix, rows)
    return rows


def alike_neighbours(groups: list[Group]) -> list[slice]:
    """The runs of groups that have the same envelopes, and so can be taken at once."""
    starts = [n for n, group in enumerate(groups) if n == 0 or group.envelopes is not groups[n - 1].envelopes]
    return [slice(start, stop) for start, stop in pairwise([*starts, len(groups)])]
