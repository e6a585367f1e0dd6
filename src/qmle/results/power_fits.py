"""power.fits, which holds a whole result. See docs/reference/file-formats.md."""

import json
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.errors import QmleError
from qmle.records.diagnostics import diagnostics_from_json, diagnostics_to_json
from qmle.records.findings import stored_tally
from qmle.records.sums import Sums
from qmle.result import (
    BUDGET_WARNING_CODE,
    BUDGET_WARNING_LABEL,
    BootstrapErrors,
    Result,
    WarningRecord,
    Window,
)
from qmle.results.hdus import (
    COVARIANCE_UNIT,
    K_UNIT,
    POWER_UNIT,
    HeaderCard,
    ValuesAndUnit,
    image_hdu,
    json_hdu,
    nan_as_null,
    native_floats,
    null_as_nan,
    read_json,
    table_hdu,
    write_hdus,
)
from qmle.results.optional_parts import optional_hdus, with_optional_parts
from qmle.settings import parse_settings
from qmle.units import Array
from qmle.version import __version__

FORMAT_VERSION = 3
_FISHER_UNIT = "s2 km-2"


def write_result(result: Result, path: str | Path) -> None:
    """Write a result as a FITS file, which `read_result` reads back. The file appears only once it is whole.

    See docs/reference/file-formats.md.

    Args:
        result: the result to write.
        path: the file, which is compressed if its name ends in `.gz`. If this is a folder, the file is
            `power.fits` in it. To name a folder that does not exist yet, give text that ends in `/`.
    """
    if Path(path).is_dir() or os.fspath(path).endswith(os.sep):
        path = Path(path) / "power.fits"
    hdus = [table_hdu("POWER", power_columns(result), _cards(result))]
    hdus.append(image_hdu("FISHER", result.fisher, _FISHER_UNIT))
    hdus.append(image_hdu("COVARIANCE", result.covariance, COVARIANCE_UNIT))
    if result.bootstrap is not None:
        hdus.append(image_hdu("COVARIANCE_BOOTSTRAP", result.bootstrap.covariance, COVARIANCE_UNIT))
    if (window := result.window) is not None:
        grid = {"Z": (window.z, ""), "K": (window.k, K_UNIT), "P_FID": (window.p_fid, POWER_UNIT)}
        hdus += [image_hdu("WINDOW", window.matrix), table_hdu("WINDOW_GRID", grid)]
    hdus += optional_hdus(result)
    hdus.append(json_hdu("SETTINGS", json.loads(result.settings.model_dump_json())))
    hdus.append(json_hdu("RECORD", _record(result)))
    # This one stays last, so that the reader can tell a file which was cut between two HDUs.
    hdus.append(json_hdu("DIAGNOSTICS", diagnostics_to_json(result.sums.diagnostics)))
    write_hdus(Path(path), hdus)


def read_result(path: str | Path) -> Result:
    """Read a `Result` that a command, the workflow or `write_result` has written.

    Args:
        path: a `power.fits`, or the folder that holds it.
    """
    path = Path(path) / "power.fits" if Path(path).is_dir() else Path(path)
    try:
        with warnings.catch_warnings(action="error"), fits.open(path, checksum=True, memmap=False) as file:
            version = file["POWER"].header["FORMAT"]
            if version > FORMAT_VERSION:
                raise QmleError(
                    f"{path}: format version {version} is newer than this qmle reads ({FORMAT_VERSION}); "
                    "upgrade qmle"
                )
            return with_optional_parts(_read_main_parts(file), file)
    except FileNotFoundError:
        raise QmleError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error, KeyError, ValueError, TypeError, Warning, fits.VerifyError):
        raise QmleError(f"{path}: this is not a qmle result, or it is damaged") from None


def power_columns(result: Result) -> dict[str, ValuesAndUnit]:
    """The columns of the table POWER, by name. The exports take theirs from these too."""
    edges = result.bins.k_edges
    z_bins = result.bins.shape[0]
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


def _cards(result: Result) -> list[HeaderCard]:
    """The header of the table POWER."""
    cards: list[HeaderCard] = [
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
    """The content of the HDU RECORD. Of warnings and counts it keeps the sentences, and not the codes."""
    return {
        "delta_chi": nan_as_null(result.delta_chi),
        "delta_chi_fisher": nan_as_null(result.delta_chi_fisher),
        "chunks_by_z": result.sums.chunks_by_z.tolist(),
        "blinding": result.blinding,
        "warnings": result.warnings,
        **result.sums.tally.to_json(),
    }


def _read_main_parts(file: Any) -> Result:
    def data(hdu: str, column: str | None = None) -> Array:
        return native_floats(file[hdu].data[column] if column else file[hdu].data)

    header = file["POWER"].header
    record = read_json(file, "RECORD")
    if header["FORMAT"] > 1 and "DIAGNOSTICS" not in file:
        raise KeyError("the file was cut between two HDUs")
    bootstrap = window = None
    if "COVARIANCE_BOOTSTRAP" in file:
        raw_error = data("POWER", "ERROR_BOOTSTRAP_RAW")
        bootstrap = BootstrapErrors(covariance=data("COVARIANCE_BOOTSTRAP"), raw_error=raw_error)
    if "WINDOW" in file:
        window = Window(
            matrix=data("WINDOW"),
            k=data("WINDOW_GRID", "K"),
            z=data("WINDOW_GRID", "Z"),
            p_fid=data("WINDOW_GRID", "P_FID"),
        )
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
        delta_chi=null_as_nan(record["delta_chi"]),
        delta_chi_fisher=null_as_nan(record["delta_chi_fisher"]),
        converged=header["CONVERGE"],
        bootstrap=bootstrap,
        window=window,
        sideband_power=data("POWER", "P_SIDEBAND") if "P_SIDEBAND" in file["POWER"].columns.names else None,
    ).with_warnings([_stored_warning(sentence) for sentence in record.get("warnings", ())])


def _stored_warning(sentence: str) -> WarningRecord:
    """The record of a stored warning, of which the file holds only the sentence.

    The budget's warnings get their code back from their label, so that a new budget can replace them.
    """
    code = BUDGET_WARNING_CODE if BUDGET_WARNING_LABEL in sentence else "stored"
    return WarningRecord(code, sentence)
