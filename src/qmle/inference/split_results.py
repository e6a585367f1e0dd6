"""Each group of a split: its power, and its difference from the rest. See docs/error-budget.md."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from qmle.bins import Bins
from qmle.inference.null_test import FEWEST_QUASARS, Gap, null_test
from qmle.inference.smoothing import smooth_power
from qmle.inference.solve import invert_fisher
from qmle.records.breakdown import QUASAR_GROUPS, Breakdown, Filled, GroupSums
from qmle.records.differences import Difference, QuasarShifts, SplitGroup, SplitResult
from qmle.result import Result
from qmle.settings import Settings
from qmle.settings.splits import Split
from qmle.units import Array

# MERGED: Each group of a split: its power, and its difference from the rest. See docs/error-budget.md.

WARN_BELOW = 1e-4
"""The p-value at which a split becomes a warning. An analysis has many splits, and most are healthy."""


def with_breakdown(result: Result) -> Result:
    """Add the quasars' shifts, the pixel widths and the splits. The sums that they come from are let go."""
    breakdown, settings = result.sums.breakdown, result.settings
    if breakdown is None:
        return result
    shifts = None
    if breakdown.by_quasar is not None:
        shifts = quasar_shifts(breakdown.by_quasar, invert_fisher(result.fisher, settings)[0], result.bins)
    weight, squares = breakdown.pixel_moments
    splits = tuple(_split_results(result, breakdown))
    return replace(
        result,
        sums=replace(result.sums, breakdown=None),
        quasar_shifts=shifts,
        pixel_widths=np.sqrt(squares / np.where(weight > 0, weight, np.nan)),
        splits=splits,
        warnings=(*result.warnings, *(warning for split in splits for warning in _warnings(split))),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Estimate:
    """Of a group, or of the rest."""

    theta: Array
    noise: Array
    inverse_fisher: Array
    quasar_shifts: QuasarShifts


def _split_results(result: Result, breakdown: Breakdown) -> Iterator[SplitResult]:
    if not result.settings.splits:
        return
    smooth = smooth_power(result)
    for split in result.settings.splits:
        sums = {value: group for (title, value), group in breakdown.groups.items() if title == split.title}
        groups = []
        for value in sorted(sums, key=lambda value: (isinstance(value, str), value)):
            others = [group for other, group in sums.items() if other != value]
            groups.append(_group(_label(split, value), sums[value], others, result, smooth))
        left_out = {reason: n for (title, reason), n in breakdown.left_out.items() if title == split.title}
        yield SplitResult(name=split.title, groups=tuple(groups), left_out=left_out)


def _group(label: str, sums: GroupSums, others: list[GroupSums], result: Result, smooth: Array) -> SplitGroup:
    own = _estimate(sums, result.settings)
    if others:
        rest = _estimate(reduce(add, others), result.settings)
    else:
        rest = replace(own, theta=np.full_like(own.theta, np.nan))
    # For pairs of exposures F⁻¹ is no covariance: it may weight the bins, but must give no error.
    gaussian = result.settings.cross_exposure is None
    fallback = np.sqrt(np.diag(own.inverse_fisher)) if gaussian else np.nan
    error = np.where(own.quasar_shifts.quasars >= FEWEST_QUASARS, own.quasar_shifts.error, fallback)
    return SplitGroup(
        label=label,
        forests=sums.forests,
        power=result.p_fid + own.theta,
        error=np.where(np.isfinite(own.theta), error, np.nan),
        difference=_difference(own, rest, result.z, smooth, gaussian),
    )


def _difference(own: _Estimate, rest: _Estimate, z: Array, smooth: Array, gaussian: bool) -> Difference:
    values = own.theta - rest.theta
    independent = own.inverse_fisher + rest.inverse_fisher
    np.fill_diagonal(independent, np.where(np.isfinite(values), np.diag(independent), np.nan))
    gap = Gap(
        values=values, z=z, independent=independent, quasar_shifts=own.quasar_shifts - rest.quasar_shifts
    )
    # Gaussian errors would fail even a random split of real forests, so they are shown but never tested.
    tested = null_test(
        replace(gap, values=np.where(gap.well_sampled, values, np.nan)), smooth=smooth, noise=own.noise
    )
    error = np.where(tested.used, tested.error, gap.independent_error if gaussian else np.nan)
    return replace(tested, values=values, error=error)


def _estimate(sums: GroupSums, settings: Settings) -> _Estimate:
    bins = settings.bins
    nz = bins.shape[0]
    blocks = sums.fisher.dense(nz, nz)
    rows, columns = np.triu_indices(nz, 1)
    blocks[columns, rows] = blocks[rows, columns].swapaxes(1, 2)
    fisher = blocks.swapaxes(1, 2).reshape(bins.size, bins.size)
    # A group's F is kept in single precision, which is the accuracy of `fast`.
    inverse, measured = invert_fisher(fisher, settings.model_copy(update={"fisher": "fast"}))
    return _Estimate(
        theta=np.where(measured, inverse @ sums.residual / 2, np.nan),
        noise=inverse @ sums.b / 2,
        inverse_fisher=inverse,
        quasar_shifts=quasar_shifts(sums.by_quasar, inverse, bins),
    )


def _label(split: Split, value: float | str) -> str:
    if isinstance(value, str):
        return f"{split.by} = {value}"
    if split.by == "random":
        return f"random {int(value) + 1} of {split.groups}"
    if not split.boundaries:
        return f"{split.by} = {value:.15g}"
    edges, interval = split.boundaries, int(value)
    if interval == 0:
        return f"{split.by} < {edges[0]:.15g}"
    if interval == len(edges):
        return f"{split.by} >= {edges[-1]:.15g}"
    return f"{edges[interval - 1]:.15g} <= {split.by} < {edges[interval]:.15g}"


def _warnings(split: SplitResult) -> Iterator[str]:
    subject = f"The split by {split.name}"
    if not split.groups:
        reasons = "; ".join(f"{count} forests: {reason}" for reason, count in split.left_out.items())
        yield f"{subject} has no group ({reasons}). Check `by` against the spectra's cards and the catalogue."
    elif len(split.groups) == 1:
        yield f"{subject} tests nothing: its only group is {split.groups[0].label}. Give it other `edges`."
    elif np.isnan(split.p_value):
        yield f"{subject} tests nothing: no bin has enough quasars in two groups. Use fewer groups."
    elif split.p_value < WARN_BELOW:
        tested = [group for group in split.groups if group.difference.bins]
        # χ² decides where several p-values have fallen to zero.
        worst = min(tested, key=lambda group: (group.difference.overall_p_value, -group.difference.chi2))
        yield (
            f"{subject} fails (p = {split.p_value:.1g}): {worst.label} differs most from the rest. "
            "Look in splits.png for a fault in its noise, resolution or continuum."
        )


# MERGED: From the sums of each hashed group of quasars to how far it moves the band powers.

# A group that holds all of a bin's weight has no scatter left to scale up.
_MOST_SHARE = 0.9


def quasar_shifts(by_quasar: Filled, inverse_fisher: Array, bins: Bins) -> QuasarShifts:
    """½ F⁻¹ (d − b − t − 2Fθ) of each group, with its 2Fθ taken as its share of the total d − b − t."""
    sums = by_quasar.dense(QUASAR_GROUPS, bins.shape[0])
    residual = sums[:, :, 0].reshape(QUASAR_GROUPS, bins.size)
    response = np.maximum(sums[:, :, 1], 0).reshape(QUASAR_GROUPS, bins.size)
    total = response.sum(axis=0)
    share = response / np.where(total > 0, total, np.inf)
    centred = residual - share * residual.sum(axis=0)
    # A group scatters about a mean that it is part of, and so by 1 − share too little in variance.
    scores = centred / np.sqrt(1 - np.minimum(share, _MOST_SHARE))
    quasars = 1 / np.where(total > 0, np.sum(share**2, axis=0), np.inf)
    return QuasarShifts((scores @ inverse_fisher / 2).astype(np.float32), quasars)
