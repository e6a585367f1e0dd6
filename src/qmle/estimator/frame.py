"""Each Q as E G Eᵀ, with few columns in E and a small core G. See docs/method.md, "The Fisher matrix".

Neighbouring narrow bands form a group. A group's columns are its central cosine and sine, times a set of
smooth envelopes.
"""

from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.estimator.bands import Bands
from qmle.numerics import resolution
from qmle.numerics.envelopes import Envelopes, envelopes, legendre_table
from qmle.numerics.jit import kernel
from qmle.numerics.lag_grid import gauss_legendre
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# Envelopes beyond one for each Fourier mode. They follow the corners of up to five z kernels.
_SPARE = 11
# Larger groups need fewer spare envelopes in all, but have larger cores. The cost is least near this size.
_GROUP_MODES, _MOST_GROUP_BANDS = 9, 8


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
    """G for each group, shape (bands in it × z bins, columns, columns), in single precision."""

    blocks: list[Array]
    scale: Array
    """What each core must be multiplied by, shape (bands × z bins,). W² can underflow single precision."""


def band_groups(bands: Bands, accuracy: int) -> list[Group]:
    k_edges = bands.k_edges
    modes = k_edges * bands.geometry.length / (2 * np.pi)
    spare = _SPARE * max(len(bands.z_bins) - 1, 4) / 4 + 8 * (accuracy - 1)
    groups: list[Group] = []
    first = column = 0
    while first < len(k_edges) - 1:
        # Multiples of eight suit the processor's vectors, and let forests share envelopes.
        rank = 8 * int(np.ceil((max(modes[first + 1] - modes[first], _GROUP_MODES) + spare) / 8))
        fitting = int(np.searchsorted(modes, modes[first] + rank - spare)) - 1
        stop = min(max(fitting, first + 1), first + _MOST_GROUP_BANDS)
        columns, centre = slice(column, column + 2 * rank), k_edges[[first, stop]].mean()
        groups.append(Group(slice(first, stop), columns, centre, envelopes(rank, accuracy)))
        first, column = stop, column + 2 * rank
    return groups


def frame_rows(geometry: Geometry, groups: list[Group]) -> Array:
    """Eᵀ, or (R E)ᵀ with a resolution matrix, in single precision."""
    v = geometry.v - geometry.v[0]
    turns = np.outer([group.k_centre / (2 * np.pi) for group in groups], v)
    phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    carriers = np.stack([np.cos(phase), np.sin(phase)], axis=1)
    coefficients = {group.rank: group.envelopes.legendre for group in groups}
    legendre = legendre_table(2 * v / v[-1] - 1, max(c.shape[1] for c in coefficients.values()))
    shapes = {rank: c @ legendre[: c.shape[1]] for rank, c in coefficients.items()}
    rows = np.empty((groups[-1].columns.stop, len(v)), np.float32)
    for group, carrier in zip(groups, carriers, strict=True):
        np.multiply(carrier[:, None], shapes[group.rank], out=rows[group.columns].reshape(2, group.rank, -1))
    if geometry.matrix is not None:
        resolution.apply_to_rows(geometry.matrix, rows)
    return rows


def frame_cores(geometry: Geometry, groups: list[Group], bins: Bins, z_bins: range, parts: int = 1) -> Cores:
    """The cores of `bins`, which has `parts` bands for each band of the groups."""
    blocks: list[Array] = []
    scales: list[Array] = []
    grids = {group.envelopes.analysis.shape[1] for group in groups}
    z_kernels = {points: _z_kernels(geometry, points, bins, z_bins) for points in grids}
    previous = np.zeros(0)
    for group in groups:
        edges = bins.k_edges[group.bands.start * parts : group.bands.stop * parts + 1] - group.k_centre
        alike = len(edges) == len(previous) and abs(edges - previous).max() < 1e-12 * edges[-1]
        if alike and geometry.matrix is not None and len(blocks[-1][0]) == 2 * group.rank:
            blocks.append(blocks[-1])  # With W = 1, cores do not depend on where the group lies in k.
            scales.append(scales[-1])
            continue
        width, analysis = np.diff(edges)[:, None], group.envelopes.analysis
        nodes, weights = gauss_legendre(4 * int(width.max() * geometry.length / 12 + 4))
        offsets = edges[:-1, None] + width * nodes
        quadrature = geometry.window_squared(group.k_centre + offsets) * weights * width / np.pi
        scale = np.maximum(quadrature.sum(axis=1), np.finfo(float).tiny)
        points = analysis.shape[1]
        phase_steps = offsets * (geometry.length / (points - 1))
        blocks.append(_project(quadrature / scale[:, None], phase_steps, z_kernels[points], analysis))
        scales.append(np.repeat(scale, len(z_bins)))
        previous = edges
    return Cores(blocks, np.concatenate(scales))


def _z_kernels(geometry: Geometry, points: int, bins: Bins, z_bins: range) -> Array:
    """I_m of the pair (i, j) on the envelopes' even grid across the forest, indexed by i + j."""
    midpoints = np.linspace(geometry.v[0], geometry.v[-1], 2 * points - 1)
    return bins.z_kernels(np.expm1(midpoints / C_KMS), z_bins).astype(np.float32)


@kernel
def _project(quadrature: Array, phase_steps: Array, z_kernels: Array, analysis: Array) -> Array:
    """Fit I_m(z_ij) h(v_i − v_j) with envelopes, where h is a band's Fourier transform about the carrier.

    Re h is even and Im h is odd, so one real matrix carries both: its symmetric and antisymmetric parts.
    """
    rank, points = analysis.shape
    cores = np.empty((len(quadrature) * len(z_kernels), 2 * rank, 2 * rank), np.float32)
    sampled = np.empty((points, points), np.float32)
    half, fit = np.empty((rank, points), np.float32), np.empty((rank, rank), np.float32)
    for band in range(len(quadrature)):
        h = _band_transform(quadrature[band], phase_steps[band], points)
        for m in range(len(z_kernels)):
            for i in range(points):
                z_kernel, lags, row = z_kernels[m, i:], h[points - 1 - i :], sampled[i]
                for j in range(points):
                    row[j] = z_kernel[j] * lags[j]
            np.dot(analysis, sampled, half)
            np.dot(half, analysis.T, fit)
            core = cores[band * len(z_kernels) + m]
            for a in range(rank):
                for b in range(rank):
                    real, imaginary = (fit[a, b] + fit[b, a]) / 2, (fit[a, b] - fit[b, a]) / 2
                    core[a, b] = core[rank + a, rank + b] = real
                    core[a, rank + b], core[rank + a, b] = imaginary, -imaginary
    return cores


@kernel
def _band_transform(weights: Array, phase_steps: Array, points: int) -> Array:
    """Re h + Im h, by quadrature, at lags from points − 1 steps down to as many below zero."""
    h = np.empty(2 * points - 1, np.float32)
    real, imaginary = weights.copy(), np.zeros_like(weights)
    cosine, sine = np.cos(phase_steps), np.sin(phase_steps)
    for lag in range(points):
        even = odd = 0.0
        for node in range(len(weights)):
            x, y = real[node], imaginary[node]
            even += x
            odd += y
            real[node], imaginary[node] = x * cosine[node] - y * sine[node], x * sine[node] + y * cosine[node]
        h[points - 1 - lag], h[points - 1 + lag] = even + odd, even - odd
    return h
