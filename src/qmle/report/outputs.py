"""The folder of files that an estimate or a comparison leaves."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.inference.smoothing import smooth_power
from qmle.inference.solve import invert_fisher
from qmle.records.differences import Comparison
from qmle.report.difference_plots import budget_plot, comparison_plot, splits_plot
from qmle.report.power_plots import correlation_plot, diagnostics_plot, mean_flux_plot, power_plot
from qmle.report.style import house_style
from qmle.report.summary import comparison_summary, summary
from qmle.result import Result
from qmle.results.exports import PowerParts, write_desi, write_ecsv, write_lym1d, write_lyspeq
from qmle.results.power_fits import write_result
from qmle.results.side_tables import write_comparison_table, write_splits_table, write_worst_forests
from qmle.units import Array

# MERGED: The folder of files that an estimate leaves.

_STAGING = ".partial-"


def write_outputs(result: Result, folder: Path) -> None:
    """Write every format. An earlier result in the folder is replaced only once all of them are whole."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left_by_a_kill in folder.glob(f"{_STAGING}{'?' * 8}/"):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as name:
            staging = Path(name)
            _write_all(result, staging)
            (folder / "lyspeq").mkdir(exist_ok=True)
            for stale in (folder / "lyspeq").glob("qmle_it*.txt"):
                stale.unlink()
            for optional in OPTIONAL_OUTPUTS:
                (folder / optional).unlink(missing_ok=True)
            (folder / "mean_flux.png").unlink(missing_ok=True)
            for path in sorted(staging.rglob("*.*"), key=lambda path: path.name == "power.fits"):
                shutil.move(path, folder / path.relative_to(staging))
    except OSError as error:
        raise QmleError(f"{folder}: cannot write the result there: {error.strerror or error}") from None


def _write_all(result: Result, folder: Path) -> None:
    parts = _power_parts(result)
    write_result(result, folder / "power.fits")
    write_ecsv(result, folder / "power.ecsv")
    # cup1d tells the kind of a measurement from "qmle" in its file name.
    write_desi(result, parts, folder / "p1d_qmle_desi.fits")
    write_lym1d(result, parts, folder / "p1d_qmle_lym1d.fits")
    write_lyspeq(result, parts, folder / "lyspeq")
    (folder / "summary.txt").write_text(summary(result) + "\n", encoding="utf-8", errors="backslashreplace")
    write_worst_forests(result.sums.diagnostics, folder / "worst_forests.txt")
    write_optional_outputs(result, parts.smooth, folder)
    with house_style():
        diagnostics_plot(result, parts.noise, parts.raw).savefig(folder / "diagnostics.png")
        power_plot(result).savefig(folder / "power.png")
        correlation_plot(result).savefig(folder / "correlation.png")
        if result.mean_flux is not None:
            mean_flux_plot(result.mean_flux).savefig(folder / "mean_flux.png")


def _power_parts(result: Result) -> PowerParts:
    inverse, measured = invert_fisher(result.fisher, result.settings)
    sums = result.sums
    raw, noise, fiducial = (np.where(measured, inverse @ x / 2, np.nan) for x in (sums.d, sums.b, sums.t))
    return PowerParts(raw=raw, noise=noise, fiducial=fiducial, smooth=smooth_power(result))


# MERGED: The files that splits, the error budget and a comparison leave.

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
