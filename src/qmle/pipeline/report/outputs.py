"""The folder of files that an estimate leaves."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.inference.smoothing import smooth_power
from qmle.inference.solve import invert_fisher
from qmle.io.results.exports import PowerParts, write_desi, write_ecsv, write_lym1d, write_lyspeq
from qmle.io.results.power_fits import write_result
from qmle.io.results.worst_forests import write_worst_forests
from qmle.pipeline.report.comparison import OPTIONAL_OUTPUTS, write_optional_outputs
from qmle.pipeline.report.summary import summary
from qmle.plots.diagnostics import diagnostics_plot
from qmle.plots.mean_flux import mean_flux_plot
from qmle.plots.overview import correlation_plot, power_plot
from qmle.plots.style import house_style
from qmle.result import Result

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
