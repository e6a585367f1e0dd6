"""Comparing two results, or a result and a published table, on the same bins.

See docs/how-to/splits.md.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from qmle.errors import QmleError
from qmle.inference.null_test import FEWEST_QUASARS, Gap, null_test, running_mean
from qmle.records.differences import Comparison, Measurement, QuasarShifts
from qmle.result import Result
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Redshifts closer than this are the same, since tables print z to only two or three decimals.
_SAME_Z_WITHIN = 0.005
# A band is carried onto other bins only if they overlap more than this share of its width.
_LEAST_OVERLAP = 0.99
# Smaller weights come from the rounding of edges that two binnings share, and are dropped.
_LEAST_WEIGHT = 1e-6

_Range = tuple[float, float] | None


def compare_powers(
    first: Result | Measurement,
    second: Result | Measurement,
    *,
    names: tuple[str, str] = ("first", "second"),
    k_range: _Range = None,
    z_range: _Range = None,
) -> Comparison:
    """The first power less the second, on the coarser of their bins. The ranges include their ends."""
    # Two results have their systematic errors in common. A table has its own.
    against_table = not (isinstance(first, Result) and isinstance(second, Result))
    one = _as_measurement(first, with_systematics=against_table)
    other = _as_measurement(second, with_systematics=against_table)
    notes = [f"{name}: {note}" for name, side in zip(names, (one, other), strict=True) for note in side.notes]
    notes += _notes_on_treatment(first, second, names)

    one, other, notes_on_bins = _on_common_points(one, other, names)
    notes += notes_on_bins
    inside = _within(one.k, k_range) & _within(one.z, z_range)
    if not inside.any():
        raise QmleError(f"no bin is inside the ranges of k and z; the two have {_extent(one)} in common")
    one, other = one.only(inside), other.only(inside)

    gap = gap_between(one, other)
    difference = null_test(gap, smooth=_common_smooth_power(one, other))
    notes += _notes_on_errors(first, second, names, gap)
    if not difference.resampled:
        notes += _notes_on_gaussian_errors(first, second, names)
    return Comparison(names=names, first=one, second=other, difference=difference, notes=tuple(notes))


def measurement_of(result: Result, *, with_systematics: bool = False) -> Measurement:
    """The bins of a result that have a power and an error, in the form that a published table takes."""
    edges = result.bins.k_edges
    nz = result.bins.shape[0]
    whole = Measurement(
        z=result.z,
        k=result.k,
        k_low=np.tile(edges[:-1], nz),
        k_high=np.tile(edges[1:], nz),
        power=result.power,
        covariance=result.total_covariance if with_systematics else result.best_covariance,
        quasar_shifts=result.quasar_shifts,
        fiducial=result.settings.fiducial,
        blinded=result.blinded,
    )
    known = has_measurement(result)
    if not known.any():
        raise QmleError("a result has no bin with a power and an error, so there is nothing to compare")
    return whole.only(known)


def has_measurement(result: Result) -> Array:
    """True for the bins that have both a power and an error."""
    return np.asarray(np.isfinite(result.power) & (np.diag(result.best_covariance) > 0))


def gap_between(one: Measurement, other: Measurement) -> Gap:
    """One measurement less the other, not yet tested. The two must be on the same points."""
    shifts = None
    if one.quasar_shifts is not None and other.quasar_shifts is not None:
        shifts = one.quasar_shifts - other.quasar_shifts
    independent = one.covariance + other.covariance
    return Gap(values=one.power - other.power, z=one.z, independent=independent, quasar_shifts=shifts)


def _as_measurement(side: Result | Measurement, *, with_systematics: bool) -> Measurement:
    return measurement_of(side, with_systematics=with_systematics) if isinstance(side, Result) else side


def _on_common_points(
    one: Measurement, other: Measurement, names: tuple[str, str]
) -> tuple[Measurement, Measurement, list[str]]:
    """Both measurements on the points of the coarser one, and a note on that if their points differed."""
    if _same_points(one, other):
        return one, other, []
    onto_one, kept_of_one = carried_onto(one, other)
    onto_other, kept_of_other = carried_onto(other, one)
    if not (kept_of_one.any() or kept_of_other.any()):
        raise QmleError(
            f"the two have no bin in common: {names[0]} has {_extent(one)}, "
            f"and {names[1]} has {_extent(other)}"
        )
    # The coarser has fewer points where the two overlap.
    if not kept_of_other.any() or 0 < kept_of_one.sum() < kept_of_other.sum():
        return one.only(kept_of_one), onto_one, [_note_on_bins(names[0], kept_of_one)]
    return onto_other, other.only(kept_of_other), [_note_on_bins(names[1], kept_of_other)]


def _same_points(one: Measurement, other: Measurement) -> bool:
    return (
        len(one.k) == len(other.k)
        and np.allclose(one.z, other.z, rtol=1e-5, atol=0)
        and np.allclose(one.k, other.k, rtol=1e-5, atol=0)
    )


def _note_on_bins(coarser: str, covered: Array) -> str:
    return (
        f"Compared on the bins of {coarser}: the other covers {covered.sum()} of its {len(covered)}. "
        "Their windows differ, which a very precise comparison can show."
    )


def _common_smooth_power(one: Measurement, other: Measurement) -> Array:
    """The shape whose amplitude is fitted to the difference.

    It is a weighted running mean of both powers, taken over their ratios to the standard power.
    """
    standard = standard_power(one)
    weight_of_one = (standard / one.error) ** 2
    weight_of_other = (standard / other.error) ** 2
    weighted_ratio = (weight_of_one * one.power + weight_of_other * other.power) / standard
    everywhere = np.ones(len(standard), bool)
    mean_weight = running_mean(weight_of_one + weight_of_other, one.z, everywhere)
    return standard * running_mean(weighted_ratio, one.z, everywhere) / mean_weight


def _notes_on_treatment(
    first: Result | Measurement, second: Result | Measurement, names: tuple[str, str]
) -> Iterator[str]:
    """Say if only one of two results has had a side band subtracted, or a correction added."""
    if not (isinstance(first, Result) and isinstance(second, Result)):
        return
    for name, own, other in ((names[0], first, second), (names[1], second, first)):
        if own.sideband_power is not None and other.sideband_power is None:
            yield f"Only {name} has had a side band subtracted."
        if own.correction is not None and other.correction is None:
            yield f"Only {name} has had a correction added."


def _notes_on_errors(
    first: Result | Measurement, second: Result | Measurement, names: tuple[str, str], gap: Gap
) -> Iterator[str]:
    """Say where the error of the difference comes from, and whether it allows for shared quasars."""
    risk = "If they share quasars, the error of the difference is too large, and so is the p-value."
    results = {
        name: side for name, side in zip(names, (first, second), strict=True) if isinstance(side, Result)
    }
    if not (isinstance(first, Result) and isinstance(second, Result)):
        yield f"A table does not say which quasars it holds, so the two are taken as INDEPENDENT. {risk}"
        yield from (f"{name}: {_kind_of_systematics(result)}" for name, result in results.items())
    elif gap.quasar_shifts is None:
        lacking = " and ".join(name for name, result in results.items() if result.quasar_shifts is None)
        yield (
            f"No groups of quasars are kept in {lacking} (made by an earlier qmle, or with "
            f"`keep_quasar_groups: false`), so the two are taken as INDEPENDENT. {risk} Estimate it again."
        )
    elif not (sampled := gap.well_sampled).any():
        yield f"No bin has {FEWEST_QUASARS} quasars in both, so the two are taken as INDEPENDENT. {risk}"
    else:
        ratio = np.median((gap.quasar_shifts.error / gap.independent_error)[sampled])
        yield (
            "Errors come from the scatter of the quasars, and allow for those that have the same ID in both. "
            f"They are typically {ratio:.2g} times the two results' own errors in quadrature."
        )
        if not sampled.all():
            yield f"{(~sampled).sum()} bins have fewer than {FEWEST_QUASARS} quasars, and are not tested."


def _notes_on_gaussian_errors(
    first: Result | Measurement, second: Result | Measurement, names: tuple[str, str]
) -> Iterator[str]:
    for name, side in zip(names, (first, second), strict=True):
        if isinstance(side, Result) and side.bootstrap is None:
            yield f"{name}: its errors are Gaussian, and a real forest's are larger. Use `bootstrap`."


def _kind_of_systematics(result: Result) -> str:
    if result.systematics is None or not result.systematics.terms:
        return "it has no systematic errors."
    return "its systematic covariance is included."


def _within(values: Array, limits: _Range) -> Array:
    if limits is None:
        return np.ones(len(values), bool)
    # Bin centres are sums of floats: 2.0 + 3 × 0.2 must count as 2.6.
    rounded = np.round(values, 9)
    return (rounded >= limits[0]) & (rounded <= limits[1])


def _extent(points: Measurement) -> str:
    """The ranges of z and k that the points span, in words."""
    return (
        f"z = {points.z.min():.3g} to {points.z.max():.3g} "
        f"and k = {points.k.min():.3g} to {points.k.max():.3g} s/km"
    )


def carried_onto(target: Measurement, source: Measurement) -> tuple[Measurement, Array]:
    """`source` on those points of `target` that it covers, and a mask of them. Nothing is extrapolated.

    If the target is a result, the departure from its fiducial is averaged in k and interpolated in z, as its
    own estimate does. If it is a table, the same is done to the ratio to a standard power, which varies far
    less than P.
    """
    weights = _carrying_weights(target, source)
    covered = np.diff(weights.indptr) > 0
    target, weights = target.only(covered), weights[covered]
    if target.fiducial is not None:
        matrix = weights
        offset = _fiducial_at(target.fiducial, target) - weights @ _fiducial_at(target.fiducial, source)
    else:
        matrix = sparse.diags_array(standard_power(target)) @ weights / standard_power(source)
        offset = np.zeros(len(target.k))
    shifts = source.quasar_shifts
    if shifts is not None:
        # A point has as many quasars as the worst sampled of the source's points that it draws on.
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


def _carrying_weights(target: Measurement, source: Measurement) -> sparse.csr_array:
    """The weight of each source point in each target point, shape (target points, source points).

    A row sums to one. It is empty if the source does not cover that point.
    """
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
    """The grid's redshifts from which `z` is interpolated, with their weights. Empty if `z` is outside."""
    nearest = grid[np.argmin(abs(grid - z))]
    if abs(nearest - z) < _SAME_Z_WITHIN:
        return [(nearest, 1.0)]
    if not grid[0] < z < grid[-1]:
        return []
    below, above = grid[grid < z][-1], grid[grid > z][0]
    share = (z - below) / (above - below)
    return [(below, 1 - share), (above, share)]


def _k_weights(target: Measurement, point: int, source: Measurement, bands: Array) -> Array:
    """The weights of the source's `bands` in one point of the target. All are zero if they do not cover it.

    Each band has its share of the point's range of k. The shares are then tilted, so that their mean k is
    the point's own.
    """
    low, high, k = target.k_low[point], target.k_high[point], target.k[point]
    overlap = np.maximum(np.minimum(source.k_high[bands], high) - np.maximum(source.k_low[bands], low), 0)
    if not overlap.sum() > _LEAST_OVERLAP * (high - low):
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
    """The default fiducial power at the points, in km/s."""
    return _fiducial_at(Fiducial(), points)


def _fiducial_at(fiducial: Fiducial, points: Measurement) -> Array:
    power = np.empty(len(points.k))
    for z in np.unique(points.z):
        here = points.z == z
        power[here] = fiducial_power(fiducial, points.k[here], np.array([z]))[0]
    return power
