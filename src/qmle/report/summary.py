"""An estimate or a comparison in words: what went in, what was left out, and what was found."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from qmle.bins import Bins
from qmle.records.budget import Budget
from qmle.records.differences import Comparison, Difference, SplitResult
from qmle.records.findings import IN_INPUT_LINES
from qmle.records.tally import FindingKind
from qmle.report.input_lines import input_lines
from qmle.result import Result
from qmle.units import Array
from qmle.wording import counted


def summary(result: Result) -> str:
    """The text of summary.txt, which the command line also prints."""
    lines = []
    if result.blinded:
        lines.append("BLINDED: some spectra are blinded, and so is this result")
    lines += _forest_lines(result)
    lines += input_lines(result)
    lines += _missing_bin_lines(result)
    if (curve := result.mean_flux) is not None:
        lines.append(
            f"Mean flux: fitted, offset {curve.offset:.4f}, tau0 {curve.tau0:.4f}, beta {curve.beta:.3f}"
        )
    if result.bootstrap is not None:
        realizations = result.settings.bootstrap.realizations
        lines.append(f"Bootstrap: {realizations} realisations over quasars, F fixed")
    lines.append(f"Convergence: {_convergence(result)}")
    for split in result.splits:
        lines += _split_lines(split)
    if result.systematics is not None:
        lines += _budget_lines(result, result.systematics)
    # The warnings come last, where they stay in sight in a terminal.
    lines += warning_lines(result.warnings)
    return "\n".join(lines)


def comparison_summary(comparison: Comparison) -> str:
    """The text of comparison.txt, which the command line also prints."""
    lines = []
    if comparison.blinded:
        lines.append("BLINDED: one of the two is blinded, and so is this comparison")
    lines.append(f"{comparison.names[0]} less {comparison.names[1]}: {_verdict(comparison.difference)}")
    lines += [f"Note: {note}" for note in comparison.notes]
    return "\n".join(lines)


def warning_lines(warnings: Iterable[str]) -> list[str]:
    """One line for each warning, even if a file's name in it holds a line break."""
    return [f"Warning: {' '.join(warning.splitlines())}" for warning in warnings]


def split_verdict(split: SplitResult) -> str:
    """A split's p-value in words, for the summary and the plot."""
    return f"p = {split.p_value:.2g}" if np.isfinite(split.p_value) else "nothing to test"


def _forest_lines(result: Result) -> Iterator[str]:
    """Say how many forests were used, why the others were skipped, and what else was counted."""
    tally = result.sums.tally
    across_exposures = result.settings.cross_exposure is not None
    yield f"{'Quasars' if across_exposures else 'Forests'} used: {result.forests}"
    yield f"{'Exposures' if across_exposures else 'Forests'} skipped: {tally.skipped.total()}"
    for reason, count in tally.skipped.most_common():
        yield f"  {count}: {reason}"
    notes = tally.of_kind(FindingKind.NOTE).keys() - IN_INPUT_LINES
    if notes:
        yield "Also counted:"
    for note in sorted(notes, key=lambda note: note.sentence):
        yield f"  {tally.counts[note]}: {note.sentence}"


def _missing_bin_lines(result: Result) -> Iterator[str]:
    """Say which bins have no power, and why."""
    bins = result.bins
    yield f"Empty bins: {result.empty.sum()} of {bins.size}"
    yield from _name_bins(result.empty, bins)
    if result.lost.any():
        yield f"Bins lost to a singular Fisher matrix: {result.lost.sum()}. Wider bins would keep them"
        yield from _name_bins(result.lost, bins)
    if result.sideband_power is not None:
        lacking = np.isnan(result.sideband_power) & np.isfinite(result.theta)
        yield f"Side band subtracted. Bins that it lacks: {lacking.sum()}"
        yield from _name_bins(lacking, bins)


def _name_bins(chosen: Array, bins: Bins) -> Iterator[str]:
    """Name the chosen bins, with one line for each run of z bins in which the same k bands are chosen."""
    rows = zip(bins.z_centres, chosen.reshape(bins.shape), strict=True)
    for bands, run in groupby(rows, key=lambda row: _k_ranges(row[1], bins.k_edges)):
        if not bands:
            continue
        z = [f"{centre:.4g}" for centre, _ in run]
        z_range = z[0] if len(z) == 1 else f"{z[0]} to {z[-1]}"
        yield f"  z = {z_range}: {bands}"


def _k_ranges(chosen: Array, edges: Array) -> str:
    """The ranges of k that the chosen bands of one z bin cover, in words. It is empty if none is chosen."""
    if chosen.all():
        return "every k"
    changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    ranges = edges[changes].reshape(-1, 2)
    return ", ".join(f"k = {low:.4g} to {high:.4g} s/km" for low, high in ranges)


def _convergence(result: Result) -> str:
    change = f"delta chi = {result.delta_chi:.3g}, with the full Fisher matrix {result.delta_chi_fisher:.3g}"
    if result.converged:
        return f"converged at iteration {result.iteration} ({change})"
    if result.settings.iterations == 1:
        return f"not tested, as one iteration was asked for (from the fiducial, {change})"
    return f"NOT converged after {result.iteration} iterations ({change})"


def _split_lines(split: SplitResult) -> Iterator[str]:
    yield f"Split by {split.name}: {split_verdict(split)}"
    for group in split.groups:
        yield f"  {group.label} ({counted(group.forests, 'forest')}): {_verdict(group.difference)}"
    for reason, count in split.left_out.items():
        yield f"  {counted(count, 'forest')} in no group: {reason}"


def _budget_lines(result: Result, budget: Budget) -> Iterator[str]:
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


def _verdict(difference: Difference) -> str:
    """The test of a difference in words: its χ² and p-value, and each fitted offset in per cent."""
    if not difference.bins:
        return "no bin to compare"
    parts = [f"chi2 = {difference.chi2:.1f} for {difference.bins} bins, p = {difference.p_value:.2g}"]
    for name, offset in difference.offsets.items():
        parts.append(f"{name} {100 * offset.value:+.2f} +/- {100 * offset.error:.2f}%")
    return "; ".join(parts)
