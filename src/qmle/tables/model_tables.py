"""The tables of a fiducial power and of a mean flux that settings point to."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import decode, read_bytes
from qmle.tables.text_table import TextTable, parse_table
from qmle.units import Array

# MERGED: The files that settings point to: a fiducial power and a mean flux.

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


def _as_settings(table: "PowerTable", path: Path) -> dict[str, Any]:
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


# MERGED: A tabulated power as files hold it, brought to the size and form that settings hold.

# Settings go into every accumulation file and every job, so larger tables are thinned.
_THINNED_ABOVE = 20_000
MOST_VALUES = 1_000_000
# Along each axis, the spline through the kept values misses the others by at most this share of P ...
_TOLERANCE = 2e-5
# ... plus this share of the largest P. Below it, a computed table holds little but rounding.
_NEGLIGIBLE = 1e-8
_FIRST_NODES = 8
_TRIAL_REDSHIFTS = 3
# In the place of k = 0 come so many nodes, each at half the k of the next.
_NODES_TOWARDS_ZERO = 6


@dataclass(frozen=True, eq=False)
class PowerTable:
    """P in km/s, shape (len(z), len(k))."""

    z: Array
    k: Array
    power: Array

    def without_zero_k(self) -> Self:
        """The fiducial is a spline in ln k. So P(0), where it is finite, shapes a few nodes close to 0."""
        from scipy.interpolate import PchipInterpolator

        if self.k[0] != 0 or len(self.k) < 2:
            return self
        k, power = self.k[1:], self.power[:, 1:]
        first_k, first_power = self.k[:4], self.power[:, :4]
        if np.isfinite(first_power).all() and (np.diff(first_k) > 0).all():
            low_k = k[0] * 2.0 ** np.arange(-_NODES_TOWARDS_ZERO, 0)
            low_power = PchipInterpolator(first_k, first_power, axis=1)(low_k)
            k, power = np.concatenate([low_k, k]), np.hstack([low_power, power])
        return type(self)(self.z, k, power)

    def thinned(self) -> Self:
        """A large table without the rows and columns that the spline through the others gives anyway."""
        if self.power.size <= _THINNED_ABOVE:
            return self
        self._check()
        floor = _NEGLIGIBLE * abs(self.power).max()
        matters = np.flatnonzero((abs(self.power) >= floor).any(axis=0))
        stop = max(matters[-1] + 1, 2)
        k, power = self.k[:stop], self.power[:, :stop]
        # Rounding must not turn a spline of ln P into one of P, which would need far more nodes.
        if power.min() > -floor:
            power = np.maximum(power, floor * _TOLERANCE)
        # A few redshifts, held to a tighter tolerance, find nearly every k that is needed at little cost.
        few = np.linspace(0, len(self.z) - 1, _TRIAL_REDSHIFTS, dtype=int)
        columns = _needed_rows(np.log(k), power[few].T, floor / 4, _TOLERANCE / 4)
        columns = _needed_rows(np.log(k), power.T.copy(), floor, _TOLERANCE, start=columns)
        rows = _needed_rows(self.z, power[:, columns], floor, _TOLERANCE)
        if len(rows) * len(columns) > MOST_VALUES:
            raise QmleError(
                f"its {self.power.size} values are too rough to thin to the limit of {MOST_VALUES}; "
                "smooth the table, or give it on a coarser grid"
            )
        return type(self)(self.z[rows], k[columns], power[np.ix_(rows, columns)])

    def _check(self) -> None:
        if not np.isfinite(self.power).all():
            raise QmleError("every power in it must be a finite number")
        if not (self.k[0] > 0 and (np.diff(self.k) > 0).all() and (np.diff(self.z) > 0).all()):
            raise QmleError("its z and its k must increase, and no k may be negative")


def _needed_rows(x: Array, power: Array, floor: float, tolerance: float, start: Array | None = None) -> Array:
    """The rows of `power` through which the fiducial's spline in `x` gives all the others."""
    from scipy.interpolate import make_interp_spline

    positive = bool(power.min() > 0)
    values = np.log(power) if positive else power
    to_power: Callable[[Array], Array] = np.exp if positive else np.asarray
    allowed = tolerance * abs(power) + floor
    kept = np.searchsorted(x, np.linspace(x[0], x[-1], _FIRST_NODES)) if start is None else start
    # With the lowest value among them, the kept rows are positive only if all are.
    kept = np.unique(kept if positive else [*kept, np.argmin(power.min(axis=1))])
    while len(kept) < len(x):
        spline = make_interp_spline(x[kept], values[kept], k=min(3, len(kept) - 1))
        with np.errstate(over="ignore"):
            fails = np.count_nonzero(abs(to_power(spline(x)) - power) > allowed, axis=1)
        gaps = [(low, high) for low, high in pairwise(kept.tolist()) if fails[low + 1 : high].any()]
        if not gaps:
            break
        low, high = np.transpose(gaps)
        middles = np.clip(np.searchsorted(x, (x[low] + x[high]) / 2), low + 1, high - 1)
        kept = np.union1d(kept, middles)
    return kept
