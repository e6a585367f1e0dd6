"""Other people's power spectra: text tables, and FITS files in the layout of DESI's release."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.errors import QmleError
from qmle.io.power_units import velocity_scales
from qmle.io.results.power_fits import read_result
from qmle.io.text import decode, is_comment, read_bytes
from qmle.io.text_table import TextTable, parse_table, plain_name
from qmle.records.measurement import Measurement
from qmle.result import Result
from qmle.settings.limits import MAX_BINS
from qmle.units import Array

_Z = ("z", "zlya", "z_lya", "redshift")
_K = ("k", "kc")
_K_LOW, _K_HIGH = ("k1", "k_low", "kmin", "k_min"), ("k2", "k_high", "kmax", "k_max")
_POWER = ("p_final", "plya", "p_lya", "pest", "p", "power", "pk", "p_k", "p1d", "p_1d")
_DIMENSIONLESS = ("kp_pi", "kp_π", "k_p_pi", "kpk_pi", "kp_k_pi", "k_p_k_pi", "delta2")
_TOTAL = ("e_total", "e_pk", "total_error")
_STATISTICAL = ("error_bootstrap", "e_stat", "stat", "error", "errorp", "err", "e", "sigma")
_SYSTEMATIC = ("error_syst", "e_syst", "syst", "sys", "systematic")
# Palanque-Delabrouille et al. (2013) have no header. Their first two columns count the z bins and the bands.
_PD13 = ("nz", "nk", "z", "k", "p", "stat", "noise", "metals", "syst")
# VizieR describes each column on a line of its own, with its Fortran format.
_VIZIER_COLUMN = re.compile(r"^#\s+(\S.*?)\s+\([AIFE]\d+(?:\.\d+)?\)\s", re.MULTILINE)
# A line such as `# k1: Lower edge of k bin` may have as many words as the table has columns.
_GLOSSARY = re.compile(r'[\s"]*[#%]\s*(?!columns?:)\w+\s*:', re.IGNORECASE)
_LABEL = re.compile(r"\[(.*)\]$")
_HIGHEST_Z = 10
_CURE = "Name its columns in order, as in `--columns z,k,P,error`, with kP/pi for that, and - for one to skip"


def read_power(path: Path, columns: Sequence[str] = ()) -> Result | Measurement:
    """A qmle result, or a table. `columns` name a text table's columns, in place of its header."""
    if path.is_dir():
        return read_result(path)
    content = read_bytes(path)
    if content.startswith(b"SIMPLE  ="):
        return _from_fits(content, path)
    text = decode(content)
    if text is None:
        raise QmleError(f"{path}: it is neither a FITS file nor a text table of a power spectrum")
    return _from_text(_named_table(text, path, columns))


def _named_table(text: str, path: Path, columns: Sequence[str]) -> TextTable:
    labels = list(columns) or [re.sub(r" \((.*)\)$", r"[\1]", x) for x in _VIZIER_COLUMN.findall(text)]
    if not text.lstrip().startswith("# %ECSV"):
        is_no_header = is_comment if labels else _GLOSSARY.match
        text = "\n".join("" if is_no_header(line) else line for line in text.split("\n"))
    table = parse_table(text, path, (*_Z, *_K))
    if not table.lines:
        raise QmleError(f"{path}: it has no rows of numbers")
    if len(table.lines) > MAX_BINS:
        raise QmleError(f"{path}: it has {len(table.lines)} rows; the limit is {MAX_BINS}")
    if not labels and not table.has_header:
        if not _is_pd13(table):
            raise QmleError(f"{path}: it has no header. {_CURE}")
        labels = list(_PD13)
    if not labels:
        return table
    if len(labels) != len(table.cells):
        raise QmleError(f"{path}: it has {len(table.cells)} columns, and {len(labels)} are named. {_CURE}")
    names = [plain_name(label) or f"skipped_{n}" for n, label in enumerate(labels)]
    if len(set(names)) < len(names):
        raise QmleError(f"{path}: two columns are given one name. {_CURE}")
    units = {name: m[1] for name, label in zip(names, labels, strict=True) if (m := _LABEL.search(label))}
    return replace(table, cells=dict(zip(names, table.cells.values(), strict=True)), units=units)


def _is_pd13(table: TextTable) -> bool:
    if len(table.cells) != len(_PD13):
        return False
    counters = np.array([table.numbers("1"), table.numbers("2")])
    return bool(np.all(counters == np.round(counters)))


def _from_text(table: TextTable) -> Measurement:
    z_name, k_name = _needed(table, "z", _Z), _needed(table, "k", _K)
    power_name = _needed(table, "the power", (*_POWER, *_DIMENSIONLESS))
    error_names = _error_columns(table, power_name)
    z, k, power = (table.numbers(name) for name in (z_name, k_name, power_name))
    errors = np.array([table.numbers(name) for name in error_names])
    sound = (z >= 0) & (z < _HIGHEST_Z) & (k > 0) & np.isfinite(k) & ~np.any(errors < 0, axis=0)
    if not sound.all():
        raise QmleError(
            f"{table.path}, line {table.lines[np.argmin(sound)]}: it needs a z from 0 to {_HIGHEST_Z}, a k "
            "above 0, and no negative error; check the line, and the columns' names"
        )
    dimensionless = power_name in _DIMENSIONLESS
    power_unit = "" if dimensionless else table.units.get(power_name, "")
    k_scale, power_scale = velocity_scales(k, z, table.units.get(k_name, ""), power_unit, table.path)
    if dimensionless:
        power_scale = np.pi / (k * k_scale)
    low_name, high_name = _first(table, _K_LOW), _first(table, _K_HIGH)
    low, high = (
        (table.numbers(low_name), table.numbers(high_name)) if low_name and high_name else _edges(z, k)
    )
    note = f"the power is the column {power_name}, with uncorrelated errors from {' and '.join(error_names)}."
    points = Measurement(
        z=z,
        k=k * k_scale,
        k_low=low * k_scale,
        k_high=high * k_scale,
        power=power * power_scale,
        covariance=np.diag(np.sum(errors**2, axis=0) * power_scale**2),
        blinded=str(table.keywords.get("BLINDED")).lower() == "true",
        notes=(note,),
    )
    return _checked(points, table.path)


def _first(table: TextTable, names: Sequence[str]) -> str | None:
    return next((name for name in names if name in table.cells), None)


def _needed(table: TextTable, meaning: str, names: Sequence[str]) -> str:
    if (name := _first(table, names)) is None:
        raise QmleError(f"{table.path}: none of its columns ({', '.join(table.cells)}) is {meaning}. {_CURE}")
    return name


def _error_columns(table: TextTable, power: str) -> list[str]:
    """The total error, or else the statistical and the systematic one, which add in quadrature."""
    if total := _first(table, _TOTAL):
        return [total]
    after_power = (f"e_{power}", f"err_{power}", f"sigma_{power}", f"{power}_err", f"{power}_error")
    statistical = _needed(table, "the error", (*after_power, *_STATISTICAL))
    return [name for name in (statistical, _first(table, _SYSTEMATIC)) if name]


def _edges(z: Array, k: Array) -> tuple[Array, Array]:
    """Bands are taken to meet halfway between their centres. A lone one is taken to be narrow."""
    low, high = 0.99 * k, 1.01 * k
    for redshift in np.unique(z):
        rows = np.flatnonzero(z == redshift)
        rows = rows[np.argsort(k[rows])]
        if len(rows) > 1:
            half_steps = np.diff(k[rows]) / 2
            low[rows] = np.maximum(k[rows] - np.r_[half_steps[0], half_steps], 0)
            high[rows] = k[rows] + np.r_[half_steps, half_steps[-1]]
    return low, high


def _from_fits(content: bytes, path: Path) -> Result | Measurement:
    try:
        with warnings.catch_warnings(action="error"), fits.open(BytesIO(content)) as file:
            name = next((name for name in ("P1D_BLIND", "P1D") if name in file), None)
            points = None if name is None else _from_desi(file[name], file["COVARIANCE"].data, path)
    except (OSError, KeyError, ValueError, TypeError, Warning, fits.VerifyError):
        raise QmleError(
            f"{path}: it is damaged, or neither a qmle result nor in the layout of DESI's release"
        ) from None
    return read_result(path) if points is None else _checked(points, path)


def _from_desi(hdu: Any, covariance: Array, path: Path) -> Measurement:
    z, k, power = (np.array(hdu.data[name], float) for name in ("Z", "K", "PLYA"))
    if covariance.shape != (len(k), len(k)):
        raise ValueError
    low, high = (
        (np.array(hdu.data[n], float) for n in ("K1", "K2")) if "K1" in hdu.columns.names else _edges(z, k)
    )
    k_scale, power_scale = velocity_scales(
        k, z, "s/km" if hdu.header.get("VELUNITS", True) else "1/A", "", path
    )
    return Measurement(
        z=z,
        k=k * k_scale,
        k_low=low * k_scale,
        k_high=high * k_scale,
        power=power * power_scale,
        covariance=np.array(covariance, float) * np.outer(power_scale, power_scale),
        blinded=hdu.header.get("BLINDING") not in (None, False, "", "none"),
        notes=("the power is the column PLYA, with the whole of COVARIANCE.",),
    )


def _checked(points: Measurement, path: Path) -> Measurement:
    """In order, and without the rows that hold no measurement, which are counted."""
    order = np.lexsort((points.k, points.z))
    repeated = (np.diff(points.z[order]) == 0) & (np.diff(points.k[order]) == 0)
    if repeated.any():
        row = order[np.argmax(repeated)]
        raise QmleError(f"{path}: it has two rows for z = {points.z[row]:g}, k = {points.k[row]:g}; keep one")
    if not np.all((points.k_low <= points.k) & (points.k <= points.k_high)):
        raise QmleError(f"{path}: a k lies outside the edges of its band; check the columns' names")
    variance = np.diag(points.covariance)
    kept = order[(np.isfinite(points.power + variance) & (variance > 0))[order]]
    if not len(kept):
        raise QmleError(f"{path}: no row has both a power and an error above 0")
    notes = points.notes
    if len(kept) < len(order):
        notes += (f"{len(order) - len(kept)} rows without a power or an error are left out.",)
    return replace(points.only(kept), notes=notes)
