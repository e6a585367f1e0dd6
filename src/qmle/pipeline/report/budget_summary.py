"""Splits, comparisons and the error budget, in words."""

from collections.abc import Iterator

import numpy as np

from qmle.records.differences import Difference, Offset, SplitResult
from qmle.records.measurement import Comparison
from qmle.result import Result
from qmle.wording import counted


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
