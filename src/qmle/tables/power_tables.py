"""Tables in k and z from other people: published power spectra, and terms of an error budget."""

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
from qmle.files.text import read_bytes, read_text
from qmle.records.differences import Measurement
from qmle.result import Result
from qmle.results.power_fits import read_result
from qmle.settings.binning import MAX_BINS
from qmle.tables import column_names
from qmle.tables.column_names import (
    BUDGET_TERM,
    MEASURED_POWER,
    K,
    Quantity,
    Z,
    label_unit,
    names_of,
    plain_name,
)
from qmle.tables.table import Table
from qmle.tables.table_file import is_fits, is_unnamed_binary, read_table
from qmle.tables.table_units import (
    angstrom_per_velocity,
    k_scale,
    power_scale,
    refuse_stray_units,
    share_scale,
)
from qmle.tables.text_table import find_layout, is_ecsv, parse_table, table_of
from qmle.units import Array

# Palanque-Delabrouille et al. (2013) have no header. Their first two columns count the z bins and the bands.
_PD13 = ("nz", "nk", "z", "k", "p", "stat", "noise", "metals", "syst")
# VizieR describes each column on a line of its own, with its Fortran format.
_VIZIER_COLUMN = re.compile(r"^#\s+(\S.*?)\s+\([AIFE]\d+(?:\.\d+)?\)\s", re.MULTILINE)
_BLINDED_REMARK = re.compile(r"\W*blinded\W*", re.IGNORECASE)
_HIGHEST_Z = 10
_MOST_ROWS_OF_A_TERM = 100_000
_CURE = "Name its columns in order, as in `--columns z,k,P,error`, with kP/pi for that, and - for one to skip"


def read_power(path: Path, columns: Sequence[str] = ()) -> Result | Measurement:
    """A qmle result, or a published table. `columns` name a text table's columns, in place of its header."""
    if path.is_dir():
        return read_result(path)
    if is_fits(path):
        return _from_fits(path)
    if is_unnamed_binary(path):
        raise QmleError(f"{path}: it is neither a FITS file nor a text table of a power spectrum")
    return _from_table(_labelled_table(read_text(path), path, columns))


def read_term_table(path: Path) -> dict[str, Any]:
    """The keys of a `TermTable`. Only its header tells km/s from a fraction, so it needs one."""
    table = read_table(path, [Z, K], [BUDGET_TERM])
    _check_length(table, _MOST_ROWS_OF_A_TERM)
    z_column, k_column, value_columns = table.find(Z), table.find(K), table.best_names(BUDGET_TERM)
    if k_column is None or len(value_columns) != 1:
        raise QmleError(
            f"{path}: its columns are {', '.join(table.cells)}; head them z, k (s/km), and either value "
            "(km/s) or fraction (of the power). z may be left out"
        )
    (value_column,) = value_columns
    k, values = table.finite(k_column), table.finite(value_column)
    z = np.zeros(len(k)) if z_column is None else table.finite(z_column)
    to_velocity = k_scale(table, k_column, z)
    refuse_stray_units(table, k_column, value_columns)
    relative = value_column == "fraction"
    if relative:
        values = values * share_scale(table, value_column)
        table.refuse_rows(
            abs(values) >= 1, "fractions must be below 1, and not in per cent; write 2% as 0.02"
        )
    scale = 1 if relative else power_scale(table, value_column, z, otherwise=1 / to_velocity)
    if z_column is None and not np.all((to_velocity == 1) & (scale == 1)):
        raise QmleError(f"{path}: a table in Å needs the column z")
    return {
        "z": None if z_column is None else z.tolist(),
        "k": (k * to_velocity).tolist(),
        "values": (values * scale).tolist(),
        "relative": relative,
        "source": path.name,
    }


def _check_length(table: Table, most_rows: int) -> None:
    if not len(table):
        raise QmleError(f"{table.path}: it has no rows of numbers")
    if len(table) > most_rows:
        raise QmleError(f"{table.path}: it has {len(table)} rows; the limit is {most_rows}")


def _labelled_table(text: str, path: Path, columns: Sequence[str]) -> Table:
    """A text table under the labels that the caller, VizieR's description or its own header gives."""
    labels = list(columns) or [re.sub(r" \((.*)\)$", r"[\1]", each) for each in _VIZIER_COLUMN.findall(text)]
    known = names_of([Z, K, MEASURED_POWER, column_names.STATISTICAL_ERROR])
    if labels and not is_ecsv(text):
        # The table's own labels are dropped first, since VizieR gives a column and its error the same one.
        table = table_of(replace(find_layout(text, path, known, names_of([Z, K])), labels=[]), path)
    else:
        table = parse_table(text, path, known, keys=names_of([Z, K]))
    _check_length(table, MAX_BINS)
    if not labels and not table.has_header:
        if not _is_pd13(table):
            raise QmleError(f"{path}: it has no header. {_CURE}")
        labels = list(_PD13)
    if not labels:
        return table
    if len(labels) != len(table.cells):
        raise QmleError(f"{path}: it has {len(table.cells)} columns, and {len(labels)} are named. {_CURE}")
    names = [plain_name(label) or f"skipped_{number}" for number, label in enumerate(labels)]
    if len(set(names)) < len(names):
        raise QmleError(f"{path}: two columns are given one name. {_CURE}")
    # A new label replaces a column's name, but not a unit that only the table states.
    units = [
        label_unit(label) or table.units.get(old, "") for label, old in zip(labels, table.cells, strict=True)
    ]
    cells = dict(zip(names, table.cells.values(), strict=True))
    return replace(table, cells=cells, units=dict(zip(names, units, strict=True)))


def _is_pd13(table: Table) -> bool:
    if len(table.cells) != len(_PD13):
        return False
    counters = np.array([table.numbers("1"), table.numbers("2")])
    return bool(np.all(counters == np.round(counters)))


def _from_table(table: Table) -> Measurement:
    z_column, k_column = _needed(table, "z", Z), _needed(table, "k", K)
    power_column = _needed(table, "the power", MEASURED_POWER)
    error_columns = _error_columns(table, power_column)
    z, k, power = (table.numbers(name) for name in (z_column, k_column, power_column))
    errors = np.array([table.numbers(name) for name in error_columns])
    is_sound = (z >= 0) & (z < _HIGHEST_Z) & (k > 0) & np.isfinite(k) & ~np.any(errors < 0, axis=0)
    table.refuse_rows(
        ~is_sound,
        f"it needs a z from 0 to {_HIGHEST_Z}, a k above 0, and no negative error; check the line, and the "
        "columns' names",
    )
    to_velocity = k_scale(table, k_column, z)
    refuse_stray_units(table, k_column, error_columns)
    if power_column in column_names.DIMENSIONLESS_POWER:
        scale = np.pi / (k * to_velocity)
    else:
        scale = power_scale(table, power_column, z, otherwise=1 / to_velocity)
    errors *= [power_scale(table, name, z, otherwise=scale, power=power * scale) for name in error_columns]
    limits = table.find(column_names.K_LOW), table.find(column_names.K_HIGH)
    low, high = (
        (table.numbers(limits[0]), table.numbers(limits[1])) if limits[0] and limits[1] else _edges(z, k)
    )
    is_blinded = str(table.keywords.get("BLINDED")).lower() == "true"
    points = Measurement(
        z=z,
        k=k * to_velocity,
        k_low=low * to_velocity,
        k_high=high * to_velocity,
        power=power * scale,
        covariance=np.diag(np.sum(errors**2, axis=0)),
        blinded=is_blinded or any(_BLINDED_REMARK.fullmatch(remark) for _, remark in table.remarks),
        notes=(
            f"the power is the column {power_column}, with uncorrelated errors from "
            f"{' and '.join(error_columns)}.",
        ),
    )
    return _checked(points, table.path)


def _needed(table: Table, meaning: str, quantity: Quantity) -> str:
    if (name := table.find(quantity)) is None:
        raise QmleError(f"{table.path}: none of its columns ({', '.join(table.cells)}) is {meaning}. {_CURE}")
    return name


def _error_columns(table: Table, power: str) -> list[str]:
    """The total error, or else the statistical and the systematic one, which add in quadrature."""
    if total := table.find(column_names.TOTAL_ERROR):
        return [total]
    after_power = Quantity(f"e_{power} err_{power} sigma_{power} {power}_err {power}_error")
    statistical = table.find(after_power) or _needed(table, "the error", column_names.STATISTICAL_ERROR)
    return [name for name in (statistical, table.find(column_names.SYSTEMATIC_ERROR)) if name]


def _edges(z: Array, k: Array) -> tuple[Array, Array]:
    """The lower and upper edges of bands that meet halfway between their centres. A lone band is narrow."""
    low, high = 0.99 * k, 1.01 * k
    for redshift in np.unique(z):
        rows = np.flatnonzero(z == redshift)
        rows = rows[np.argsort(k[rows])]
        if len(rows) > 1:
            half_steps = np.diff(k[rows]) / 2
            low[rows] = np.maximum(k[rows] - np.r_[half_steps[0], half_steps], 0)
            high[rows] = k[rows] + np.r_[half_steps, half_steps[-1]]
    return low, high


def _from_fits(path: Path) -> Result | Measurement:
    """A table in the layout of DESI's release, a qmle result, or a plain table with the usual columns."""
    try:
        with warnings.catch_warnings(action="error"), fits.open(BytesIO(read_bytes(path))) as file:
            for name in ("P1D_BLIND", "P1D"):
                if name in file:
                    return _checked(_from_desi(file[name], file["COVARIANCE"].data), path)
            is_result = "POWER" in file and "FORMAT" in file["POWER"].header
    except (OSError, KeyError, ValueError, TypeError, Warning, fits.VerifyError):
        raise QmleError(
            f"{path}: it is damaged, or neither a qmle result nor in the layout of DESI's release"
        ) from None
    if is_result:
        return read_result(path)
    table = read_table(path, [K])
    if table.find(K) is None:
        raise QmleError(f"{path}: it is not a qmle result, and has no table with a column k")
    _check_length(table, MAX_BINS)
    return _from_table(table)


def _from_desi(hdu: Any, covariance: Array) -> Measurement:
    z, k, power = (np.array(hdu.data[name], float) for name in ("Z", "K", "PLYA"))
    if covariance.shape != (len(k), len(k)):
        raise ValueError
    has_edges = "K1" in hdu.columns.names
    low, high = (np.array(hdu.data[name], float) for name in ("K1", "K2")) if has_edges else _edges(z, k)
    to_velocity = np.ones(len(k)) if hdu.header.get("VELUNITS", True) else angstrom_per_velocity(z)
    # As for cup1d, a table P1D_BLIND is open only if its card says so.
    label = hdu.header.get("BLINDING", "blinded" if hdu.name == "P1D_BLIND" else None)
    return Measurement(
        z=z,
        k=k * to_velocity,
        k_low=low * to_velocity,
        k_high=high * to_velocity,
        power=power / to_velocity,
        covariance=np.array(covariance, float) / np.outer(to_velocity, to_velocity),
        blinded=str(label or "none").lower() != "none",
        notes=("the power is the column PLYA, with the whole of COVARIANCE.",),
    )


def _checked(points: Measurement, path: Path) -> Measurement:
    """The points in order of z and k. Rows that hold no measurement are left out, and counted in a note."""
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
