"""power.fits, which holds a whole result. See docs/file-formats.md."""

import gzip
import io
import json
import os
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.records.diagnostics import diagnostics_from_json, diagnostics_to_json
from qmle.records.findings import stored_tally
from qmle.records.sums import Sums
from qmle.result import BootstrapErrors, Result, Window
from qmle.results.power_hdus import (
    budget_hdus,
    json_hdu,
    mean_flux_hdus,
    nan_as_null,
    null_as_nan,
    read_json,
    with_budget_hdus,
)
from qmle.settings import parse_settings
from qmle.units import Array
from qmle.version import __version__

FORMAT_VERSION = 2
POWER_UNIT, K_UNIT = "km s-1", "s km-1"
Column = tuple[Array, str]
"""Values, and their unit as FITS writes it."""


def power_columns(result: Result) -> dict[str, Column]:
    """The table POWER."""
    edges, z_bins = result.bins.k_edges, result.bins.shape[0]
    columns = {
        "Z": (result.z, ""),
        "K": (result.k, K_UNIT),
        "K_LOW": (np.tile(edges[:-1], z_bins), K_UNIT),
        "K_HIGH": (np.tile(edges[1:], z_bins), K_UNIT),
        "P_FID": (result.p_fid, POWER_UNIT),
        "THETA": (result.theta, POWER_UNIT),
        "P": (result.power, POWER_UNIT),
        "ERROR": (result.error, POWER_UNIT),
        "D": (result.sums.d, K_UNIT),
        "B": (result.sums.b, K_UNIT),
        "T": (result.sums.t, K_UNIT),
    }
    if result.bootstrap is not None:
        columns["ERROR_BOOTSTRAP"] = np.sqrt(np.diag(result.bootstrap.covariance)), POWER_UNIT
        columns["ERROR_BOOTSTRAP_RAW"] = result.bootstrap.raw_error, POWER_UNIT
    if result.sideband_power is not None:
        columns["P_SIDEBAND"] = result.sideband_power, POWER_UNIT
    if result.systematics is not None and result.systematics.terms:
        columns["ERROR_SYST"] = result.systematics.error, POWER_UNIT
    if result.correction is not None:
        columns["P_CORRECTION"] = result.correction, POWER_UNIT
    return columns


def write_result(result: Result, path: str | Path) -> None:
    """Write a result to a file, or as `power.fits` in a folder. The file appears only once it is whole.

    A name that ends in .gz is compressed.
    """
    if Path(path).is_dir() or os.fspath(path).endswith(os.sep):
        path = Path(path) / "power.fits"
    hdus = [table_hdu("POWER", power_columns(result), _cards(result))]
    hdus.append(_matrix_hdu("FISHER", result.fisher, "s2 km-2"))
    hdus.append(_matrix_hdu("COVARIANCE", result.covariance, "km2 s-2"))
    if result.bootstrap is not None:
        hdus.append(_matrix_hdu("COVARIANCE_BOOTSTRAP", result.bootstrap.covariance, "km2 s-2"))
    if (window := result.window) is not None:
        grid = {"Z": (window.z, ""), "K": (window.k, K_UNIT), "P_FID": (window.p_fid, POWER_UNIT)}
        hdus += [fits.ImageHDU(window.matrix, name="WINDOW"), table_hdu("WINDOW_GRID", grid)]
    hdus += mean_flux_hdus(result.settings)
    hdus += budget_hdus(result)
    hdus.append(json_hdu("SETTINGS", json.loads(result.settings.model_dump_json())))
    hdus.append(json_hdu("RECORD", _record(result)))
    # This one stays last, so that the reader can tell a file which was cut between two HDUs.
    hdus.append(json_hdu("DIAGNOSTICS", diagnostics_to_json(result.sums.diagnostics)))
    write_hdus(Path(path), hdus)


def _cards(result: Result) -> list[tuple[str, Any, str]]:
    cards: list[tuple[str, Any, str]] = [
        ("FORMAT", FORMAT_VERSION, "format version of this file"),
        ("VERSION", __version__, "version of qmle"),
        ("NSPEC", result.forests, "forests used"),
        ("NSKIP", result.sums.tally.skipped.total(), "forests skipped; see RECORD"),
        ("NWARN", len(result.warnings), "warnings; see RECORD"),
        ("NZ", result.bins.shape[0], "z bins"),
        ("NK", result.bins.shape[1], "k bands; rows run as k + NK * z"),
        ("NITER", result.iteration, "iterations done"),
        ("CONVERGE", result.converged, "the last change was below 0.01"),
        ("BLINDED", result.blinded, "made from blinded spectra"),
        ("FISHER", result.settings.fisher, "Fisher mode"),
        ("CROSSEXP", result.settings.cross_exposure is not None, "pairs of exposures, with bootstrap errors"),
    ]
    if result.bootstrap is not None:
        cards.append(("NBOOT", result.settings.bootstrap.realizations, "bootstrap realisations"))
        cards.append(("BOOTMETH", "Poisson weights on quasars, F held fixed", ""))
    return cards


def _record(result: Result) -> dict[str, Any]:
    changes = {"delta_chi": result.delta_chi, "delta_chi_fisher": result.delta_chi_fisher}
    return {
        **{name: nan_as_null(change) for name, change in changes.items()},
        "chunks_by_z": result.sums.chunks_by_z.tolist(),
        "blinding": result.blinding,
        "warnings": result.warnings,
        **result.sums.tally.to_json(),
    }


def _matrix_hdu(name: str, matrix: Array, unit: str) -> Any:
    return fits.ImageHDU(matrix, fits.Header({"BUNIT": unit}), name)


def table_hdu(name: str, columns: dict[str, Column], cards: Sequence[tuple[str, Any, str]] = ()) -> Any:
    fields = [fits.Column(key, "D", unit or None, array=values) for key, (values, unit) in columns.items()]
    return fits.BinTableHDU.from_columns(fields, fits.Header(list(cards)), name=name)


def write_hdus(path: Path, hdus: list[Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        whole = fits.HDUList([fits.PrimaryHDU(), *hdus])
        if path.suffix.lower() != ".gz":
            whole.writeto(file, checksum=True)
            return
        plain = io.BytesIO()
        whole.writeto(plain, checksum=True)
        file.write(gzip.compress(plain.getbuffer(), mtime=0))


def read_result(path: str | Path) -> Result:
    """Read a `power.fits`, or the one in a folder."""
    path = Path(path) / "power.fits" if Path(path).is_dir() else Path(path)
    try:
        with warnings.catch_warnings(action="error"), fits.open(path, checksum=True, memmap=False) as file:
            version = file["POWER"].header["FORMAT"]
            if version > FORMAT_VERSION:
                raise QmleError(
                    f"{path}: format version {version} is newer than this qmle reads ({FORMAT_VERSION}); "
                    "upgrade qmle"
                )
            return with_budget_hdus(_result(file), file)
    except FileNotFoundError:
        raise QmleError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error, KeyError, ValueError, TypeError, Warning, fits.VerifyError):
        raise QmleError(f"{path}: this is not a qmle result, or it is damaged") from None


def _result(file: Any) -> Result:
    def data(hdu: str, column: str | None = None) -> Array:
        return np.array(file[hdu].data[column] if column else file[hdu].data, dtype=float)

    header = file["POWER"].header
    record = read_json(file, "RECORD")
    changes = {name: null_as_nan(record[name]) for name in ("delta_chi", "delta_chi_fisher")}
    if header["FORMAT"] > 1 and "DIAGNOSTICS" not in file:
        raise KeyError("the file was cut between two HDUs")
    bootstrap = window = None
    if "COVARIANCE_BOOTSTRAP" in file:
        raw_error = data("POWER", "ERROR_BOOTSTRAP_RAW")
        bootstrap = BootstrapErrors(covariance=data("COVARIANCE_BOOTSTRAP"), raw_error=raw_error)
    if "WINDOW" in file:
        k, z, p_fid = (data("WINDOW_GRID", name) for name in ("K", "Z", "P_FID"))
        window = Window(matrix=data("WINDOW"), k=k, z=z, p_fid=p_fid)
    sums = Sums(
        d=data("POWER", "D"),
        b=data("POWER", "B"),
        t=data("POWER", "T"),
        fisher=data("FISHER"),
        forests=header["NSPEC"],
        chunks_by_z=np.array(record["chunks_by_z"]),
        tally=stored_tally(record),
        diagnostics=diagnostics_from_json(read_json(file, "DIAGNOSTICS")),
        blinding=record.get("blinding", ""),
        blinded=header["BLINDED"],
    )
    return Result(
        settings=parse_settings(read_json(file, "SETTINGS")),
        sums=sums,
        p_fid=data("POWER", "P_FID"),
        theta=data("POWER", "THETA"),
        covariance=data("COVARIANCE"),
        iteration=header["NITER"],
        delta_chi=changes["delta_chi"],
        delta_chi_fisher=changes["delta_chi_fisher"],
        warnings=tuple(record.get("warnings", ())),
        converged=header["CONVERGE"],
        bootstrap=bootstrap,
        window=window,
        sideband_power=data("POWER", "P_SIDEBAND") if "P_SIDEBAND" in file["POWER"].columns.names else None,
    )
