"""Carrying a measurement onto the bins of another."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qmle.records.differences import QuasarShifts
from qmle.records.measurement import Measurement
from qmle.settings.model import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Tables print z to two or three decimals, and k to three digits or more.
_SAME_Z = 0.005
_LEAST_COVER = 0.99
# Smaller weights are the rounding of edges that two binnings share.
_LEAST_WEIGHT = 1e-6


def same_points(first: Measurement, second: Measurement) -> bool:
    return len(first.k) == len(second.k) and all(
        np.allclose(getattr(first, name), getattr(second, name), rtol=1e-5, atol=0) for name in ("z", "k")
    )


def carried_onto(target: Measurement, source: Measurement) -> tuple[Measurement, Array]:
    """`source` on those points of `target` that it covers, and which those are. Nothing is extrapolated.

    For a result, its departure from its fiducial is averaged in k and interpolated in z, as its own estimate
    does. For a table it is the ratio to a standard power, which varies far less than P.
    """
    weights = _weights(target, source)
    covered = np.diff(weights.indptr) > 0
    target, weights = target.only(covered), weights[covered]
    if target.fiducial is not None:
        matrix = weights
        offset = _power(target.fiducial, target) - weights @ _power(target.fiducial, source)
    else:
        matrix = sparse.diags_array(standard_power(target)) @ weights / standard_power(source)
        offset = np.zeros(len(target.k))
    shifts = source.quasar_shifts
    if shifts is not None:
        quasars = np.minimum.reduceat(shifts.quasars[weights.indices], weights.indptr[:-1])
        shifts = QuasarShifts(shifts.shifts @ matrix.T, quasars)
    carried = replace(
        source,
        z=target.z,
        k=target.k,
        k_low=target.k_low,
        k_high=target.k_high,
        power=matrix @ source.power + offset,
        covariance=matrix @ source.covariance @ matrix.T,
        quasar_shifts=shifts,
    )
    return carried, covered


def _weights(target: Measurement, source: Measurement) -> sparse.csr_array:
    """Shape (target points, source points). A row sums to one, or is empty."""
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    source_z = np.unique(source.z)
    for z in np.unique(target.z):
        neighbours = [(np.flatnonzero(source.z == near), share) for near, share in _z_weights(z, source_z)]
        for point in np.flatnonzero(target.z == z).tolist():
            parts = [(bands, share * _k_weights(target, point, source, bands)) for bands, share in neighbours]
            if not all(weights.any() for _, weights in parts):
                continue
            for bands, weights in parts:
                kept = abs(weights) > _LEAST_WEIGHT
                rows += [point] * int(kept.sum())
                columns += bands[kept].tolist()
                values += weights[kept].tolist()
    return sparse.csr_array((values, (rows, columns)), shape=(len(target.k), len(source.k)))


def _z_weights(z: float, grid: Array) -> list[tuple[float, float]]:
    nearest = grid[np.argmin(abs(grid - z))]
    if abs(nearest - z) < _SAME_Z:
        return [(nearest, 1.0)]
    if not grid[0] < z < grid[-1]:
        return []
    below, above = grid[grid < z][-1], grid[grid > z][0]
    share = (z - below) / (above - below)
    return [(below, 1 - share), (above, share)]


def _k_weights(target: Measurement, point: int, source: Measurement, bands: Array) -> Array:
    """Each band's share of the point's range, tilted so that the mean k is the point's own."""
    low, high, k = target.k_low[point], target.k_high[point], target.k[point]
    overlap = np.maximum(np.minimum(source.k_high[bands], high) - np.maximum(source.k_low[bands], low), 0)
    if not overlap.sum() > _LEAST_COVER * (high - low):
        return np.zeros(len(bands))
    weights = overlap / overlap.sum()
    centres = source.k[bands]
    if len(bands) > 1:
        above = np.clip(np.searchsorted(centres, k), 1, len(bands) - 1)
        tilt = (k - weights @ centres) / (centres[above] - centres[above - 1])
        weights[above] += tilt
        weights[above - 1] -= tilt
    return np.asarray(weights)


def standard_power(points: Measurement) -> Array:
    """The default fiducial."""
    return _power(Fiducial(), points)


def _power(fiducial: Fiducial, points: Measurement) -> Array:
    power = np.empty(len(points.k))
    for z in np.unique(points.z):
        here = points.z == z
        power[here] = fiducial_power(fiducial, points.k[here], np.array([z]))[0]
    return power
