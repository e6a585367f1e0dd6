"""The tables that terms of the error budget point to. See docs/error-budget.md."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.io.power_units import velocity_scales
from qmle.io.text import read_text
from qmle.io.text_table import TextTable, parse_table
from qmle.settings.values import is_null
from qmle.units import Array

_Z, _K = ("z", "redshift"), ("k", "kc")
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
    table = parse_table(read_text(path), path, (*_Z, *_K))
    z_name, k_name = (next((name for name in names if name in table.cells), None) for names in (_Z, _K))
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
