"""The folder of files that an estimate or a comparison leaves."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.inference.smoothing import smooth_power
from qmle.inference.solve import band_powers, fisher_inverse
from qmle.records.differences import Comparison
from qmle.report.continuum_plot import continuum_plot
from qmle.report.difference_plots import budget_plot, comparison_plot, splits_plot
from qmle.report.page import Page, page_style
from qmle.report.power_plots import correlation_plot, diagnostics_plot, mean_flux_plot, power_plot
from qmle.report.summary import comparison_summary, summary
from qmle.result import Result
from qmle.results.exports import PowerParts, write_desi, write_ecsv, write_lym1d, write_lyspeq
from qmle.results.power_fits import write_result
from qmle.results.side_tables import write_comparison_table, write_splits_table, write_worst_forests

_STAGING_PREFIX = ".partial-"
# Only some results have these files. Those of an earlier result must not stay beside a new one.
_OPTIONAL_OUTPUTS = ("splits.ecsv", "splits.png", "budget.png", "mean_flux.png", "continuum.png")


WritingStep = Callable[[], None]


def _one_by_one(steps: Sequence[WritingStep]) -> None:
    for step in steps:
        step()


def write_outputs(
    result: Result, folder: Path, run_all: Callable[[Sequence[WritingStep]], None] = _one_by_one
) -> None:
    """Write every format. An earlier result in the folder is replaced only once all of them are whole.

    `run_all` runs the steps that write the files, and may share them among cores.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left_by_a_kill in folder.glob(f"{_STAGING_PREFIX}????????/"):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=folder) as name:
            staging = Path(name)
            run_all(list(_writing_steps(result, _power_parts(result), staging)))
            _move_into_place(staging, folder)
    except OSError as error:
        raise QmleError(f"{folder}: cannot write the result there: {error.strerror or error}") from None


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write comparison.ecsv, comparison.png and comparison.txt."""
    with atomic_path(folder / "comparison.ecsv") as path:
        write_comparison_table(comparison, path)
    with atomic_path(folder / "comparison.png") as path, page_style():
        comparison_plot(comparison).save(path)
    with atomic_path(folder / "comparison.txt") as path:
        path.write_text(comparison_summary(comparison) + "\n", encoding="utf-8", errors="replace")


def _power_parts(result: Result) -> PowerParts:
    inverse = fisher_inverse(result)
    return PowerParts(
        raw=band_powers(inverse, result.sums.d),
        noise=band_powers(inverse, result.sums.b),
        fiducial=band_powers(inverse, result.sums.t),
        smooth=smooth_power(result),
    )


def _writing_steps(result: Result, parts: PowerParts, folder: Path) -> Iterator[WritingStep]:
    """The steps that write all files, in any order. The slowest come first, so that cores finish together."""
    yield partial(_write_text_tables, result, folder)
    yield partial(_write_fits_files, result, parts, folder)
    yield partial(write_lyspeq, result, parts, folder / "lyspeq")

    def plot(name: str, *call: Any) -> WritingStep:
        return partial(_write_plot, folder / name, *call)

    if result.systematics is not None:
        yield plot("budget.png", budget_plot, result, result.systematics, parts.smooth)
    yield plot("diagnostics.png", diagnostics_plot, result, parts.noise, parts.raw)
    if result.splits:
        yield plot("splits.png", splits_plot, result, parts.smooth)
    if result.continuum is not None:
        yield plot("continuum.png", continuum_plot, result.continuum)
    yield plot("correlation.png", correlation_plot, result)
    yield plot("power.png", power_plot, result)
    if result.mean_flux is not None:
        yield plot("mean_flux.png", mean_flux_plot, result.mean_flux)


def _write_fits_files(result: Result, parts: PowerParts, folder: Path) -> None:
    write_result(result, folder / "power.fits")
    # cup1d tells the kind of a measurement from "qmle" in its file name.
    write_desi(result, parts, folder / "p1d_qmle_desi.fits")
    write_lym1d(result, parts, folder / "p1d_qmle_lym1d.fits")


def _write_text_tables(result: Result, folder: Path) -> None:
    write_ecsv(result, folder / "power.ecsv")
    (folder / "summary.txt").write_text(summary(result) + "\n", encoding="utf-8", errors="backslashreplace")
    write_worst_forests(result.sums.diagnostics, folder / "worst_forests.txt")
    if result.splits:
        write_splits_table(result, folder / "splits.ecsv")


def _write_plot(path: Path, draw: Callable[..., Page], *arguments: Any) -> None:
    with page_style():
        draw(*arguments).save(path)


def _move_into_place(staging: Path, folder: Path) -> None:
    """Replace an earlier result's files in `folder` with those in `staging`."""
    (folder / "lyspeq").mkdir(exist_ok=True)
    # lyspeq's file names hold the number of iterations, so the new files may not overwrite the old.
    for stale in (folder / "lyspeq").glob("qmle_it*.txt"):
        stale.unlink()
    for optional in _OPTIONAL_OUTPUTS:
        (folder / optional).unlink(missing_ok=True)
    # power.fits moves last, so that a new one shows that all the other files are new too.
    for path in sorted(staging.rglob("*.*"), key=lambda path: path.name == "power.fits"):
        shutil.move(path, folder / path.relative_to(staging))
