"""power.fits, which holds a whole result. See docs/file-formats.md."""

import json
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.errors import QmleError
from qmle.io.atomic import atomic_path
from qmle.result import BootstrapErrors, Result, Window
from qmle.settings import parse_settings
from qmle.sums import Sums, Tally
from qmle.units import Array
from qmle.version import __version__

FORMAT_VERSION = 1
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
    return columns


def write_result(result: Result, path: str | Path) -> None:
    """Write a result as `power.fits` is written. The file appears only once it is whole."""
    header: list[tuple[str, Any, str]] = [
        ("FORMAT", FORMAT_VERSION, "format version of this file"),
        ("VERSION", __version__, "version of qmle"),
        ("NSPEC", result.forests, "forests used"),
        ("NSKIP", result.sums.tally.skipped.total(), "forests skipped; see RECORD"),
        ("NZ", result.bins.shape[0], "z bins"),
        ("NK", result.bins.shape[1], "k bands; rows run as k + NK * z"),
        ("NITER", result.iteration, "iterations done"),
        ("CONVERGE", result.converged, "the last change was below 0.01"),
        ("BLINDED", result.blinded, "made from blinded spectra"),
        ("FISHER", result.settings.fisher, "Fisher mode"),
    ]
    matrices = {"FISHER": (result.fisher, "s2 km-2"), "COVARIANCE": (result.covariance, "km2 s-2")}
    if result.bootstrap is not None:
        header.append(("NBOOT", result.settings.bootstrap.realizations, "bootstrap realisations"))
        header.append(("BOOTMETH", "Poisson weights on quasars, F held fixed", ""))
        matrices["COVARIANCE_BOOTSTRAP"] = result.bootstrap.covariance, "km2 s-2"
    record = {
        "delta_chi": result.delta_chi,
        "delta_chi_fisher": result.delta_chi_fisher,
        "chunks_by_z": result.sums.chunks_by_z.tolist(),
        "skipped": result.sums.tally.skipped,
        "notes": result.sums.tally.notes,
    }
    # JSON escapes all that FITS cannot hold, so that users' text stays text.
    texts = {
        "SETTINGS": json.dumps(json.loads(result.settings.model_dump_json())),
        "RECORD": json.dumps(record),
    }

    hdus = [table_hdu("POWER", power_columns(result), header)]
    hdus += [
        fits.ImageHDU(data, fits.Header({"BUNIT": unit}), name) for name, (data, unit) in matrices.items()
    ]
    if (window := result.window) is not None:
        grid = {"Z": (window.z, ""), "K": (window.k, K_UNIT), "P_FID": (window.p_fid, POWER_UNIT)}
        hdus += [fits.ImageHDU(window.matrix, name="WINDOW"), table_hdu("WINDOW_GRID", grid)]
    for name, text in texts.items():
        hdus.append(
            fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A", array=[text])], name=name)
        )
    write_hdus(Path(path), hdus)


def table_hdu(name: str, columns: dict[str, Column], cards: Sequence[tuple[str, Any, str]] = ()) -> Any:
    fields = [fits.Column(key, "D", unit or None, array=values) for key, (values, unit) in columns.items()]
    return fits.BinTableHDU.from_columns(fields, fits.Header(list(cards)), name=name)


def write_hdus(path: Path, hdus: list[Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(file, checksum=True)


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
            return _result(file)
    except FileNotFoundError:
        raise QmleError(f"{path}: no such file") from None
    except (OSError, KeyError, ValueError, TypeError, Warning, fits.VerifyError):
        raise QmleError(f"{path}: this is not a qmle result, or it is damaged") from None


def _result(file: Any) -> Result:
    def data(hdu: str, column: str | None = None) -> Array:
        return np.array(file[hdu].data[column] if column else file[hdu].data, dtype=float)

    header = file["POWER"].header
    settings, record = (json.loads(file[name].data["JSON"][0]) for name in ("SETTINGS", "RECORD"))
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
        tally=Tally(Counter(record["skipped"]), Counter(record["notes"])),
        blinded=header["BLINDED"],
    )
    return Result(
        settings=parse_settings(settings),
        sums=sums,
        p_fid=data("POWER", "P_FID"),
        theta=data("POWER", "THETA"),
        covariance=data("COVARIANCE"),
        iteration=header["NITER"],
        delta_chi=record["delta_chi"],
        delta_chi_fisher=record["delta_chi_fisher"],
        converged=header["CONVERGE"],
        bootstrap=bootstrap,
        window=window,
        sideband_power=data("POWER", "P_SIDEBAND") if "P_SIDEBAND" in file["POWER"].columns.names else None,
    )
