"""What the sums by group give: the quasars' shifts, and for each split its groups' powers and their tests.

See docs/how-to/splits.md.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add

import numpy as np

from qmle.bins import Bins
from qmle.inference.null_test import FEWEST_QUASARS, Gap, null_test
from qmle.inference.smoothing import smooth_power
from qmle.inference.solve import band_powers, fisher_inverse, invert_fisher, sample_scale
from qmle.records.breakdown import QUASAR_GROUPS, Breakdown, GroupSums, SparseBlocks
from qmle.records.differences import Difference, QuasarShifts, SplitGroup, SplitResult
from qmle.result import Result, WarningRecord
from qmle.settings import Settings
from qmle.settings.splits import Split
from qmle.units import Array

# A split becomes a warning below this p-value. It is low, as an analysis has many splits, mostly healthy.
_WARN_BELOW = 1e-4
# A group's share of a bin's weight counts as this at most: one that holds it all has no scatter to scale up.
_MOST_SHARE = 0.9


def with_breakdown(result: Result) -> Result:
    """The result with the quasars' shifts, the widths of pixels and resolution, and the splits.

    They come from `sums.breakdown`, which is large and is dropped from the result.
    """
    breakdown = result.sums.breakdown
    if breakdown is None:
        return result
    shifts = None
    if breakdown.by_quasar is not None:
        shifts = _quasar_shifts(breakdown.by_quasar, fisher_inverse(result).matrix, result.bins)
    weight, weighted_squares = breakdown.pixel_moments
    weight = np.where(weight > 0, weight, np.nan)
    of_resolution = breakdown.resolution_moments
    splits = tuple(_split_results(result, breakdown))
    split_warnings = [warning for split in splits for warning in _check_split(split)]
    return replace(
        result,
        sums=replace(result.sums, breakdown=None),
        quasar_shifts=shifts,
        pixel_widths=np.sqrt(weighted_squares / weight),
        resolution_widths=None if of_resolution is None else np.sqrt(of_resolution / weight),
        splits=splits,
    ).with_warnings([*result.warning_records, *split_warnings])


def _quasar_shifts(by_quasar: SparseBlocks, inverse_fisher: Array, bins: Bins) -> QuasarShifts:
    """How far each hashed group of quasars moves the band powers: ½ F⁻¹ (d − b − t − 2Fθ).

    A group's 2Fθ is taken as its share of the total d − b − t.
    """
    sums = by_quasar.dense(QUASAR_GROUPS, bins.shape[0])
    residual = sums[:, :, 0].reshape(QUASAR_GROUPS, bins.size)
    response = np.maximum(sums[:, :, 1], 0).reshape(QUASAR_GROUPS, bins.size)
    total = response.sum(axis=0)
    share = response / np.where(total > 0, total, np.inf)
    centred = residual - share * residual.sum(axis=0)
    # A group scatters about a mean that it is part of, which lowers its variance by the factor 1 − share.
    scores = centred / np.sqrt(1 - np.minimum(share, _MOST_SHARE))
    quasars = 1 / np.where(total > 0, np.sum(share**2, axis=0), np.inf)
    return QuasarShifts((scores @ inverse_fisher / 2).astype(np.float32), quasars)


@dataclass(frozen=True, kw_only=True, eq=False)
class _GroupEstimate:
    """The estimate from one group of a split, or from all its other groups together."""

    theta: Array
    noise_power: Array
    inverse_fisher: Array
    quasar_shifts: QuasarShifts


def _split_results(result: Result, breakdown: Breakdown) -> Iterator[SplitResult]:
    if not result.settings.splits:
        return
    smooth = smooth_power(result)
    for split in result.settings.splits:
        sums = {value: group for (title, value), group in breakdown.groups.items() if title == split.title}
        groups = tuple(
            _split_group(_label(split, value), sums[value].forests, own, rest, result, smooth)
            for value, own, rest in _each_group_and_the_rest(sums, result.settings)
        )
        left_out = {reason: n for (title, reason), n in breakdown.left_out.items() if title == split.title}
        yield SplitResult(name=split.title, groups=groups, left_out=left_out)


def _each_group_and_the_rest(
    sums: Mapping[float | str, GroupSums], settings: Settings
) -> Iterator[tuple[float | str, _GroupEstimate, _GroupEstimate]]:
    """Yield each group's value, its estimate, and the estimate from all the other groups together."""

    @lru_cache(maxsize=2)  # Of two groups, each is the rest for the other.
    def estimate(*values: float | str) -> _GroupEstimate:
        return _solve_group(reduce(add, [sums[value] for value in values]), settings)

    # A card may hold both numbers and text, which cannot be compared. The numbers come first.
    for value in sorted(sums, key=lambda value: (isinstance(value, str), value)):
        own = estimate(value)
        if others := [other for other in sums if other != value]:
            yield value, own, estimate(*others)
        else:
            yield value, own, replace(own, theta=np.full_like(own.theta, np.nan))


def _split_group(
    label: str, forests: int, own: _GroupEstimate, rest: _GroupEstimate, result: Result, smooth: Array
) -> SplitGroup:
    """One group's power and error, and its difference from the `rest`."""
    # For pairs of exposures F⁻¹ is no covariance: it may weight the bins, but must give no error.
    has_gaussian_errors = result.settings.cross_exposure is None
    fallback = np.sqrt(np.diag(own.inverse_fisher)) if has_gaussian_errors else np.nan
    error = np.where(own.quasar_shifts.quasars >= FEWEST_QUASARS, own.quasar_shifts.error, fallback)
    return SplitGroup(
        label=label,
        forests=forests,
        power=result.p_fid + own.theta,
        error=np.where(np.isfinite(own.theta), error, np.nan),
        difference=_tested_difference(own, rest, result.z, smooth, has_gaussian_errors),
    )


def _tested_difference(
    own: _GroupEstimate, rest: _GroupEstimate, z: Array, smooth: Array, has_gaussian_errors: bool
) -> Difference:
    values = own.theta - rest.theta
    independent = own.inverse_fisher + rest.inverse_fisher
    np.fill_diagonal(independent, np.where(np.isfinite(values), np.diag(independent), np.nan))
    shifts = own.quasar_shifts - rest.quasar_shifts
    gap = Gap(values=values, z=z, independent=independent, quasar_shifts=shifts)
    # Gaussian errors would fail even a random split of real forests, so they are shown but never tested.
    well_sampled_gap = replace(gap, values=np.where(gap.well_sampled, values, np.nan))
    tested = null_test(well_sampled_gap, smooth=smooth, noise=own.noise_power)
    fallback = gap.independent_error if has_gaussian_errors else np.nan
    return replace(tested, values=values, error=np.where(tested.used, tested.error, fallback))


def _solve_group(sums: GroupSums, settings: Settings) -> _GroupEstimate:
    bins = settings.bins
    # A group's F is kept in single precision, which is the accuracy of `fast`.
    inverse = invert_fisher(_group_fisher(sums, settings), settings.model_copy(update={"fisher": "fast"}))
    return _GroupEstimate(
        theta=band_powers(inverse, sums.residual),
        noise_power=inverse.matrix @ sums.b / 2,
        inverse_fisher=inverse.matrix,
        quasar_shifts=_quasar_shifts(sums.by_quasar, inverse.matrix, bins),
    )


def _group_fisher(sums: GroupSums, settings: Settings) -> Array:
    """A group's whole F, shape (bins, bins), from the blocks that it keeps on and above the diagonal in z."""
    bins = settings.bins
    nz = bins.shape[0]
    blocks = sums.fisher.dense(nz, nz)
    rows, columns = np.triu_indices(nz, 1)
    blocks[columns, rows] = blocks[rows, columns].swapaxes(1, 2)
    fisher = blocks.swapaxes(1, 2).reshape(bins.size, bins.size)
    if sums.t_of_all_and_sample is None:
        return fisher
    t, sampled_t = sums.t_of_all_and_sample
    scale = sample_scale(fisher, t, sampled_t, settings)
    return fisher * np.outer(scale, scale)


def _label(split: Split, value: float | str) -> str:
    """A group's name, such as "petal = 3". `value` is its value, or the number of its interval."""
    if isinstance(value, str):
        return f"{split.by} = {value}"
    if split.by == "random":
        return f"random {int(value) + 1} of {split.groups}"
    if not split.boundaries:
        return f"{split.by} = {value:.15g}"
    edges = split.boundaries
    interval = int(value)
    if interval == 0:
        return f"{split.by} < {edges[0]:.15g}"
    if interval == len(edges):
        return f"{split.by} >= {edges[-1]:.15g}"
    return f"{edges[interval - 1]:.15g} <= {split.by} < {edges[interval]:.15g}"


def _check_split(split: SplitResult) -> Iterator[WarningRecord]:
    """Warn if a split fails its test, or has nothing to test."""
    subject = f"The split by {split.name}"
    if not split.groups:
        reasons = "; ".join(f"{count} forests: {reason}" for reason, count in split.left_out.items())
        yield WarningRecord(
            "split_without_group",
            f"{subject} has no group ({reasons}). Check `by` against the spectra's cards and the catalogue.",
        )
    elif len(split.groups) == 1:
        yield WarningRecord(
            "split_with_one_group",
            f"{subject} tests nothing: its only group is {split.groups[0].label}. Give it other `edges`.",
        )
    elif np.isnan(split.p_value):
        yield WarningRecord(
            "split_with_few_quasars",
            f"{subject} tests nothing: no bin has enough quasars in two groups. Use fewer groups.",
        )
    elif split.p_value < _WARN_BELOW:
        tested = [group for group in split.groups if group.difference.bins]
        # χ² decides where several p-values have fallen to zero.
        worst = min(tested, key=lambda group: (group.difference.overall_p_value, -group.difference.chi2))
        yield WarningRecord(
            "split_fails",
            f"{subject} fails (p = {split.p_value:.1g}): {worst.label} differs most from the rest. "
            "Look in splits.png for a fault in its noise, resolution or continuum.",
        )
