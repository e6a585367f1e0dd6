"""An estimate or a comparison in words: what went in, what was left out, and what was found."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from qmle.bins import Bins
from qmle.records.differences import Comparison, Difference, Offset, SplitResult
from qmle.result import Result
from qmle.units import Array
from qmle.wording import counted

# MERGED: What went into an estimate and what was left out, in words.


def summary(result: Result) -> str:
    tally, bins = result.sums.tally, result.bins
    lines = ["BLINDED: some spectra are blinded, and so is this result"] if result.blinded else []
    across_exposures = result.settings.cross_exposure is not None
    lines.append(f"{'Quasars' if across_exposures else 'Forests'} used: {result.forests}")
    lines.append(f"{'Exposures' if across_exposures else 'Forests'} skipped: {tally.skipped.total()}")
    lines += [f"  {count}: {reason}" for reason, count in tally.skipped.most_common()]
    if tally.notes:
        lines += ["Also counted:", *(f"  {count}: {note}" for note, count in sorted(tally.notes.items()))]
    lines += [f"Empty bins: {result.empty.sum()} of {bins.size}", *_named(result.empty, bins)]
    if result.lost.any():
        lines.append(
            f"Bins lost to a singular Fisher matrix: {result.lost.sum()}. Wider bins would keep them"
        )
        lines += _named(result.lost, bins)
    if result.sideband_power is not None:
        lacking = np.isnan(result.sideband_power) & np.isfinite(result.theta)
        lines += [f"Side band subtracted. Bins that it lacks: {lacking.sum()}", *_named(lacking, bins)]
    if (curve := result.mean_flux) is not None:
        lines.append(
            f"Mean flux: fitted, offset {curve.offset:.4f}, tau0 {curve.tau0:.4f}, beta {curve.beta:.3f}"
        )
    if result.bootstrap is not None:
        lines.append(
            f"Bootstrap: {result.settings.bootstrap.realizations} realisations over quasars, F fixed"
        )
    lines.append(f"Convergence: {_convergence(result)}")
    lines += budget_lines(result)
    # Last, where a terminal shows them.
    return "\n".join([*lines, *warning_lines(result.warnings)])


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {' '.join(warning.splitlines())}" for warning in warnings]


def _convergence(result: Result) -> str:
    change = f"delta chi = {result.delta_chi:.3g}, with the full Fisher matrix {result.delta_chi_fisher:.3g}"
    if result.converged:
        return f"converged at iteration {result.iteration} ({change})"
    if result.settings.iterations == 1:
        return f"not tested, as one iteration was asked for (from the fiducial, {change})"
    return f"NOT converged after {result.iteration} iterations ({change})"


def _named(chosen: Array, bins: Bins) -> list[str]:
    """One line for each run of z bins in which the same k bands are chosen."""
    lines = []
    rows = zip(bins.z_centres, chosen.reshape(bins.shape), strict=True)
    for bands, run in groupby(rows, key=lambda row: _k_ranges(row[1], bins.k_edges)):
        z = [f"{centre:.4g}" for centre, _ in run]
        if bands:
            lines.append(f"  z = {z[0] if len(z) == 1 else f'{z[0]} to {z[-1]}'}: {bands}")
    return lines


def _k_ranges(chosen: Array, edges: Array) -> str:
    if chosen.all():
        return "every k"
    ends = edges[np.flatnonzero(np.diff(np.r_[False, chosen, False]))].reshape(-1, 2)
    return ", ".join(f"k = {low:.4g} to {high:.4g} s/km" for low, high in ends)


# MERGED: Splits, comparisons and the error budget, in words.


def budget_lines(result: Result) -> Iterator[str]:
    """The lines of a result's summary on its splits and its budget."""
    for split in result.splits:
        yield from _split_lines(split)
    budget = result.systematics
    if budget is None:
        return
    yield "Systematic errors, with their median size beside the statistical error:"
    known = np.isfinite(result.power)
    for name, term in budget.terms.items():
        size = np.median(abs(term.values[known]) / result.best_error[known]) if known.any() else np.nan
        kind = "correlated in k" if term.correlated else "uncorrelated"
        yield f"  {name}: {size:.2g} ({term.recipe}; {kind})"
    if budget.not_estimated:
        yield f"  not estimated: {', '.join(budget.not_estimated)}"
    if budget.correction is not None:
        yield f"Correction added to the power: {budget.correction.recipe}"


def comparison_summary(comparison: Comparison) -> str:
    lines = ["BLINDED: one of the two is blinded, and so is this comparison"] if comparison.blinded else []
    lines.append(f"{comparison.names[0]} less {comparison.names[1]}: {_verdict(comparison.difference)}")
    return "\n".join([*lines, *(f"Note: {note}" for note in comparison.notes)])


def _split_lines(split: SplitResult) -> Iterator[str]:
    verdict = f"p = {split.p_value:.2g}" if np.isfinite(split.p_value) else "nothing to test"
    yield f"Split by {split.name}: {verdict}"
    for group in split.groups:
        yield f"  {group.label} ({counted(group.forests, 'forest')}): {_verdict(group.difference)}"
    for reason, count in split.left_out.items():
        yield f"  {counted(count, 'forest')} in no group: {reason}"


def _verdict(difference: Difference) -> str:
    if not difference.bins:
        return "no bin to compare"
    test = f"chi2 = {difference.chi2:.1f} for {difference.bins} bins, p = {difference.p_value:.2g}"
    return "; ".join([test, *(_percent(name, offset) for name, offset in difference.offsets.items())])


def _percent(name: str, offset: Offset) -> str:
    return f"{name} {100 * offset.value:+.2f} +/- {100 * offset.error:.2f}%"
