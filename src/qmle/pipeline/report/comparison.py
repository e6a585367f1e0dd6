"""The files that splits, the error budget and a comparison leave."""

from pathlib import Path

from qmle.io.atomic import atomic_path
from qmle.io.results.difference_tables import write_comparison_table, write_splits_table
from qmle.pipeline.report.budget_summary import comparison_summary as comparison_summary
from qmle.plots.budget import budget_plot
from qmle.plots.differences import comparison_plot, splits_plot
from qmle.plots.style import house_style
from qmle.records.measurement import Comparison
from qmle.result import Result
from qmle.units import Array

OPTIONAL_OUTPUTS = ("splits.ecsv", "splits.png", "budget.png")
"""What `write_optional_outputs` may leave. Those of an earlier result must not stay beside a new one."""


def write_optional_outputs(result: Result, smooth: Array, folder: Path) -> None:
    with house_style():
        if result.splits:
            write_splits_table(result, folder / "splits.ecsv")
            splits_plot(result, smooth).savefig(folder / "splits.png")
        if result.systematics is not None:
            budget_plot(result, result.systematics, smooth).savefig(folder / "budget.png")


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """comparison.ecsv, comparison.png and comparison.txt."""
    with atomic_path(folder / "comparison.ecsv") as path:
        write_comparison_table(comparison, path)
    with atomic_path(folder / "comparison.png") as path, house_style():
        comparison_plot(comparison).savefig(path)
    with atomic_path(folder / "comparison.txt") as path:
        path.write_text(comparison_summary(comparison) + "\n", encoding="utf-8", errors="replace")
