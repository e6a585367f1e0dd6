"""Tables in k and z from other people: published power spectra, and terms of an error budget."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.errors import QmleError
from qmle.files.text import decode, is_comment, read_bytes, read_text
from qmle.records.differences import Measurement
from qmle.result import Result
from qmle.results.power_fits import read_result
from qmle.settings.binning import MAX_BINS
from qmle.settings.section import is_null
from qmle.tables.text_table import TextTable, parse_table, plain_name
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# MERGED: The units in which other people's tables give k and P.

_ANGSTROM = r"(å|a|aa|angstroms?)"
_PER_VELOCITY = r"s/km|skm-1|km-1s|\(km/s\)-1|1/\(km/s\)"
_PER_ANGSTROM = rf"1/{_ANGSTROM}|{_ANGSTROM}-1"
# `P(k)` is a name, although its bracket stands where a unit would.
_NO_UNIT = r"|k|k,z|z,k|-+"
# No forest has power beyond this in s/km, while tables in 1/Å or h/Mpc all pass it.
_LARGEST_K = 1.0


def velocity_scales(k: Array, z: Array, k_unit: str, power_unit: str, path: Path) -> tuple[Array, Array]:
    """The factors that bring k to s/km and P to km/s. A power without a unit has that of 1/k."""
    angstrom_per_velocity = LYA_ANGSTROM * (1 + z) / C_KMS
    if _is(_PER_ANGSTROM, k_unit):
        k_scale = angstrom_per_velocity
    elif _is(_PER_VELOCITY, k_unit) or (_is(_NO_UNIT, k_unit) and k.max() <= _LARGEST_K):
        k_scale = np.ones(len(k))
    else:
        found = f"reaches {k.max():.3g}" if _is(_NO_UNIT, k_unit) else f"is in {k_unit}"
        raise QmleError(f"{path}: k {found}. Give it in s/km, or head its column k[1/A] if it is in 1/Å")
    if _is(_NO_UNIT, power_unit):
        return k_scale, 1 / k_scale
    if _is(_ANGSTROM, power_unit):
        return k_scale, 1 / angstrom_per_velocity
    if _is(r"km/s|kms-1|s-1km", power_unit):
        return k_scale, np.ones(len(k))
    raise QmleError(f"{path}: the power is in {power_unit}; it must be in km/s or Å")


def _is(pattern: str, unit: str) -> bool:
    return re.fullmatch(pattern, re.sub(r"[\s^*.{}]", "", unit.lower())) is not None


# MERGED: Other people's power spectra: text tables, and FITS files in the layout of DESI's release.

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


# MERGED: The tables that terms of the error budget point to. See docs/error-budget.md.

_TERM_Z, _TERM_K = ("z", "redshift"), ("k", "kc")
_ABSOLUTE = ("value", "error", "correction")
_RELATIVE = "fraction"
_MOST_ROWS = 100_000
_HEADER = "head them z, k (s/km), and either value (km/s) or fraction (of the power). z may be left out"


def with_tables_read(systematics: Any, base: Path) -> Any:
    """The mapping of `systematics`, with the content of each `table` in place of its file's name."""
    if not isinstance(systematics, Mapping):
        return systematics
    read = {name: _term(name, term, base) for name, term in systematics.items()}
    if isinstance(read.get("extra"), list | tuple):
        read["extra"] = [_term("extra", term, base) for term in read["extra"]]
    return read


def _term(name: str, term: Any, base: Path) -> Any:
    file = term.get("table") if isinstance(term, Mapping) else None
    if not isinstance(file, str | os.PathLike) or is_null(file):
        return term
    try:
        path = Path(base) / os.path.expanduser(file)  # noqa: PTH111 - Path's raises on ~typo
        return {**term, "table": read_term_table(path)}
    except QmleError as error:
        raise QmleError(f"setting systematics.{name}.table: {error}") from None


def read_term_table(path: Path) -> dict[str, Any]:
    """The keys of a `Table`. The header alone tells km/s from a fraction, so it is needed."""
    table = parse_table(read_text(path), path, (*_TERM_Z, *_TERM_K))
    z_name, k_name = (
        next((name for name in names if name in table.cells), None) for names in (_TERM_Z, _TERM_K)
    )
    value_names = [name for name in (*_ABSOLUTE, _RELATIVE) if name in table.cells]
    if not table.lines:
        raise QmleError(f"{path}: it has no rows of numbers")
    if len(table.lines) > _MOST_ROWS:
        raise QmleError(f"{path}: it has {len(table.lines)} rows; the limit is {_MOST_ROWS}")
    if k_name is None or len(value_names) != 1:
        raise QmleError(f"{path}: its columns are {', '.join(table.cells)}; {_HEADER}")
    k, values = _finite(table, k_name), _finite(table, value_names[0])
    z = np.zeros(len(k)) if z_name is None else _finite(table, z_name)
    relative, unit = value_names[0] == _RELATIVE, table.units.get(value_names[0], "")
    if relative and (abs(values).max() >= 1 or unit.lower() in ("%", "percent", "per cent")):
        raise QmleError(f"{path}: its fractions must be below 1, and not in per cent; write 2% as 0.02")
    k_scale, scale = velocity_scales(k, z, table.units.get(k_name, ""), "" if relative else unit, path)
    if z_name is None and not np.all((k_scale == 1) & (scale == 1)):
        raise QmleError(f"{path}: a table in Å needs the column z")
    return {
        "z": None if z_name is None else z.tolist(),
        "k": (k * k_scale).tolist(),
        "values": (values if relative else values * scale).tolist(),
        "relative": relative,
        "source": path.name,
    }


def _finite(table: TextTable, name: str) -> Array:
    values = table.numbers(name)
    if not np.isfinite(values).all():
        line = table.lines[int(np.argmin(np.isfinite(values)))]
        raise QmleError(f"{table.path}, line {line}: the column {name} needs a finite number")
    return values
