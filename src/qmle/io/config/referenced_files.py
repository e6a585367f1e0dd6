"""The files that settings point to: a fiducial power and a mean flux."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.io.text import decode, read_bytes
from qmle.io.text_table import TextTable, parse_table
from qmle.theory.power_table import PowerTable
from qmle.units import Array

_Z_NAMES = ("z", "redshift")
_K_NAMES = ("k", "kc")
_POWER_NAMES = ("p", "power", "pk", "p1d", "p_k", "pest", "plya", "p_fid", "pfid")
_FLUX_NAMES = ("mean_flux", "meanflux", "flux", "f", "fbar", "f_bar", "f_mean", "mean_f", "fmean")
_POWER_UNITS = {"k": ("s/km", "skm-1", "km-1s", "(km/s)-1", "1/(km/s)"), "P": ("km/s", "kms-1")}


def read_fiducial(path: Path) -> dict[str, Any]:
    """`z`, `k` and `power` from a table with a row for each point of a grid, or from lyspeq's binary."""
    content = read_bytes(path)
    text = decode(content)
    if text is None:
        (bands, redshifts), values = _unpack(content, 2, path, "fiducial power")
        _check_length(values, redshifts + bands + redshifts * bands, path, "fiducial power")
        z, k, power = np.split(values, [redshifts, redshifts + bands])
        return _as_settings(PowerTable(z, k, power.reshape(redshifts, bands)), path)

    table = parse_table(text, path, (*_Z_NAMES, *_K_NAMES))
    names = _pick(table, {"z": _Z_NAMES, "k": _K_NAMES, "P": _POWER_NAMES})
    for name, (meaning, accepted) in zip(names[1:], _POWER_UNITS.items(), strict=True):
        if name in table.units and re.sub(r"[\s^*]", "", table.units[name].lower()) not in accepted:
            raise QmleError(f"{path}: {meaning} is in {table.units[name]}; it must be in {accepted[0]}")
    z, k, power = (_finite(table, name) for name in names)
    if k.min() >= 1 or z.max() > 20:
        raise QmleError(
            f"{path}: k starts at {k.min():g} and z ends at {z.max():g}; give z, k in s/km, and P"
        )
    (z_grid, row), (k_grid, column) = np.unique(z, return_inverse=True), np.unique(k, return_inverse=True)
    if len(z) != len(z_grid) * len(k_grid) or len(np.unique(row * len(k_grid) + column)) != len(z):
        raise QmleError(
            f"{path}: its {len(z)} rows are not a grid of its {len(z_grid)} z and {len(k_grid)} k; "
            "give every z the same k, each once"
        )
    grid = np.empty((len(z_grid), len(k_grid)))
    grid[row, column] = power
    return _as_settings(PowerTable(z_grid, k_grid, grid), path)


def _as_settings(table: PowerTable, path: Path) -> dict[str, Any]:
    try:
        table = table.without_zero_k().thinned()
    except QmleError as error:
        raise QmleError(f"{path}: {error}") from None
    return {"z": table.z.tolist(), "k": table.k.tolist(), "power": table.power.tolist()}


def read_mean_flux(path: Path) -> dict[str, Any]:
    """`z` and `flux` from a table, or from lyspeq's binary."""
    content = read_bytes(path)
    text = decode(content)
    if text is None:
        (size,), values = _unpack(content, 1, path, "mean flux")
        _check_length(values, 2 * size, path, "mean flux")
        z, flux = values.reshape(2, size)
    else:
        table = parse_table(text, path, _Z_NAMES)
        z, flux = (_finite(table, name) for name in _pick(table, {"z": _Z_NAMES, "mean_flux": _FLUX_NAMES}))
    order = np.argsort(z)
    return {"z": z[order].tolist(), "flux": flux[order].tolist()}


def _pick(table: TextTable, wanted: dict[str, tuple[str, ...]]) -> list[str]:
    """The columns by name or, without a header, in the order of `wanted`."""
    if table.has_header:
        names = [next((name for name in names if name in table.cells), "") for names in wanted.values()]
    else:
        names = list(table.cells)
    if not table.lines or len(names) != len(wanted) or not all(names):
        found = f"the columns {', '.join(table.cells)}" if table.lines else "no rows of numbers"
        raise QmleError(f"{table.path}: it needs the columns {', '.join(wanted)}, and has {found}")
    return names


def _finite(table: TextTable, name: str) -> Array:
    values = table.numbers(name)
    if not np.isfinite(values).all():
        line = table.lines[int(np.argmin(np.isfinite(values)))]
        raise QmleError(f"{table.path}, line {line}: the column {name} needs a finite number")
    return values


def _unpack(content: bytes, counts: int, path: Path, what: str) -> tuple[list[int], Array]:
    """lyspeq's binary tables are some 32-bit counts, then doubles."""
    start = 4 * counts
    if len(content) < start or (len(content) - start) % 8 or min(np.frombuffer(content, "<i4", counts)) < 1:
        raise _not_a_table(path, what)
    return np.frombuffer(content, "<i4", counts).tolist(), np.frombuffer(content, "<f8", offset=start)


def _check_length(values: Array, expected: int, path: Path, what: str) -> None:
    if len(values) != expected:
        raise _not_a_table(path, what)


def _not_a_table(path: Path, what: str) -> QmleError:
    return QmleError(f"{path}: it is neither a text table nor a whole lyspeq binary of the {what}")
