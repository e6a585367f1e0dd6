"""The files that `masks` and `input.catalogue` point to."""

import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import content_lines, read_text
from qmle.settings.section import is_null
from qmle.settings.selection import HIGHEST_REDSHIFT, LOG_COLUMN_DENSITIES
from qmle.tables.catalogue import QUASAR_COLUMNS, open_catalogue
from qmle.tables.keywords import as_number, as_text, is_blank
from qmle.tables.named_table import NamedTable, read_named_table
from qmle.tables.text_table import TextTable, parse_headed_table, parse_table
from qmle.tables.wavelengths import wavelength_unit
from qmle.units import Array

# MERGED: The files that `masks` and `input.catalogue` point to.

_LOW_WORDS = ("min", "low", "lo", "start", "from", "begin", "blue", "1")
_HIGH_WORDS = ("max", "high", "hi", "end", "to", "stop", "red", "2")
_PREFIXES = ("", "wave", "wavelength", "lambda", "lam", "wl", "w", "log_wave", "loglam")
# The words in picca's and qsonic's column `frame`.
_FRAMES = {"obs": "observed", "observed": "observed", "rf": "rest_frame", "rest": "rest_frame"}


def _names(words: tuple[str, ...]) -> tuple[str, ...]:
    forms = ("{0}_{1}", "{0}{1}", "{1}_{0}")
    names = (form.format(prefix, word).strip("_") for form in forms for prefix in _PREFIXES for word in words)
    return tuple(name + unit for name in names if not name.isdecimal() for unit in ("", "_nm", "_air", "_aa"))


_LOW_NAMES, _HIGH_NAMES = _names(_LOW_WORDS), _names(_HIGH_WORDS)


def with_masks_and_catalogue(settings: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """The mapping with the masks' files folded into values, and the catalogue's path made absolute.

    The catalogue stays a file, since any of its columns may be wanted, and only the readers need it.
    """
    resolved = dict(settings)
    masks, options = resolved.get("masks"), resolved.get("input")
    if isinstance(masks, Mapping):
        resolved["masks"] = _with_mask_files(masks, base)
    if isinstance(options, Mapping) and _is_file_name(options.get("catalogue")):
        catalogue = _read(_checked_catalogue, "input.catalogue", options["catalogue"], base)
        resolved["input"] = {**options, "catalogue": catalogue}
    return resolved


def _with_mask_files(masks: Mapping[str, Any], base: Path) -> dict[str, Any]:
    resolved = dict(masks)
    if _is_file_name(masks.get("absorbers")):
        resolved["absorbers"] = _read(read_absorbers, "masks.absorbers", masks["absorbers"], base)
    files = {key: masks[key] for key in ("observed", "rest_frame") if _is_file_name(masks.get(key))}
    resolved |= {key: [] for key in files}
    for key, name in files.items():
        for frame, interval in _read(read_intervals, f"masks.{key}", name, base):
            resolved[frame or key] = [*_as_intervals(resolved.get(frame or key)), interval]
    return resolved


def _as_intervals(value: Any) -> list[Any]:
    if is_null(value) or not isinstance(value, list | tuple):
        return [] if is_null(value) else [value]
    return [value] if value and np.isscalar(value[0]) else list(value)


def read_intervals(path: Path) -> list[tuple[str | None, list[float]]]:
    """Each row's frame, where it states one, and its [low, high] in Å."""
    text = read_text(path)
    if not content_lines(text):
        return []
    table = parse_headed_table(text, path, _LOW_NAMES) or parse_table(text, path, ())
    low, high = (_wavelengths(table, name) for name in _limit_columns(table))
    for line, start, end in zip(table.lines, low, high, strict=True):
        if not 0 < start < end < np.inf:
            raise QmleError(f"{path}, line {line}: an interval needs two wavelengths, the lower one first")
    return [(frame, [float(a), float(b)]) for frame, a, b in zip(_frames(table), low, high, strict=True)]


def _limit_columns(table: TextTable) -> list[str]:
    named = [next((name for name in table.cells if name in names), "") for names in (_LOW_NAMES, _HIGH_NAMES)]
    if all(named):
        return named
    numeric = [
        name for name, cells in table.cells.items() if cells and re.match(r"[\d.]+([.,e]|$)", cells[0])
    ]
    if len(numeric) != 2:
        raise QmleError(f"{table.path}: it needs two columns of wavelengths; head them wave_min and wave_max")
    return numeric


def _wavelengths(table: TextTable, name: str) -> Array:
    # Whether an interval is in the rest frame is the setting's matter, not the unit's.
    plain_name, stated = (
        re.sub(r"rest(.?frame)?|\brf\b", "", text) for text in (name, table.units.get(name, ""))
    )
    try:
        unit = wavelength_unit(plain_name, f"log {stated}" if name.startswith("log") else stated, None)
    except QmleError:
        raise QmleError(
            f"{table.path}: the column {name} is in {table.units[name]!r}; give it in Å"
        ) from None
    return unit.to_angstrom(table.numbers(name))


def _frames(table: TextTable) -> list[str | None]:
    for name, cells in table.cells.items():
        words = [cell.lower() for cell in cells]
        if name != "frame" and not set(words) & _FRAMES.keys():
            continue
        for line, word in zip(table.lines, words, strict=True):
            if word not in _FRAMES:
                raise QmleError(
                    f"{table.path}, line {line}: the frame must be OBS or RF, not {word.upper()!r}"
                )
        return [_FRAMES[word] for word in words]
    return [None] * len(table.lines)


def _checked_catalogue(path: Path) -> str:
    name = str(path.absolute())
    open_catalogue(name)
    return name


def _is_file_name(value: Any) -> bool:
    if isinstance(value, str):
        return not is_null(value) and not value.lstrip().startswith("[")
    return isinstance(value, os.PathLike)


def _read(reader: Callable[[Path], Any], key: str, name: Any, base: Path) -> Any:
    try:
        return reader(Path(base) / os.path.expanduser(str(name)))  # noqa: PTH111 - Path's raises on ~typo
    except QmleError as error:
        raise QmleError(f"setting {key}: {error}") from None


# MERGED: A catalogue of strong absorbers: a text table, or a FITS table such as DESI's DLACAT.

_Z_COLUMNS = ("z_dla", "zdla", "z_dlas", "z_abs", "zabs", "dlazabs", "z", "redshift")
_DENSITY_COLUMNS = (
    *("nhi", "n_hi", "log_nhi", "lognhi", "log_n_hi", "logn_hi", "log10_nhi", "logn", "log_n"),
    *("nhi_dla", "nhi_dlas", "dlalognhi"),
)
_LINEAR_DENSITY_UNIT = re.compile(r"\d+\s*(e|\^|\*\*)\s*\+?\d\d")


def read_absorbers(path: Path) -> dict[str, list[Any]]:
    """The columns of `Absorbers`. A row may list several absorbers of its quasar, or none."""
    table = read_named_table(path, QUASAR_COLUMNS, extension="DLACAT")
    quasar_column = _column(table, QUASAR_COLUMNS, "NAME")
    z_column = _column(table, _Z_COLUMNS, "Z_DLA")
    density_column = _column(table, _DENSITY_COLUMNS, "NHI")
    unit = table.units.get(density_column, "")
    if _LINEAR_DENSITY_UNIT.search(unit) or re.search(r"\bm\W{0,3}2", unit):
        raise QmleError(f"{path}: the column {density_column} is in {unit!r}; give log₁₀ of N_HI in cm⁻²")

    found: dict[str, list[Any]] = {"quasar": [], "z": [], "log_nhi": []}
    rows = zip(*(table.columns[name] for name in (quasar_column, z_column, density_column)), strict=True)
    for row, (quasar, redshifts, densities) in enumerate(rows):
        try:
            absorbers = _absorbers(_numbers(redshifts), _numbers(densities))
            if absorbers and is_blank(quasar):
                raise ValueError("the quasar is not named")
        except ValueError as error:
            raise QmleError(f"{table.place(row)}: {error}") from None
        for z, log_nhi in absorbers:
            found["quasar"].append(as_text(quasar))
            found["z"].append(z)
            found["log_nhi"].append(log_nhi)
    return found


def _column(table: NamedTable, names: tuple[str, ...], usual: str) -> str:
    name = next((name for name in names if name in table.columns), None)
    if name is None:
        raise QmleError(f"{table.path}: it needs a column {usual}, and has {', '.join(table.columns)}")
    return name


def _numbers(cell: Any) -> list[float]:
    """A comma parts a list where the numbers have points, as in "2.31,2.85", and is a decimal mark if not."""
    text = as_text(cell)
    if is_blank(text):
        return []
    parts = re.split(r"\s*[,;]\s*", text) if "." in text else [text.replace(",", ".")]
    numbers = [as_number(part) for part in parts]
    if None in numbers:
        raise ValueError(f"{text!r} is not a plain number; write it as in 20.3")
    return [number for number in numbers if number is not None]


def _absorbers(redshifts: list[float], densities: list[float]) -> list[tuple[float, float]]:
    if len(redshifts) != len(densities):
        raise ValueError("each absorber needs both its redshift and its N_HI")
    least, most = LOG_COLUMN_DENSITIES
    absorbers = []
    for z, density in zip(redshifts, densities, strict=True):
        log_nhi = math.log10(density) if density >= 10**least else density
        if not (0 < z < HIGHEST_REDSHIFT and least <= log_nhi <= most):
            raise ValueError(
                f"z = {z:g} with N_HI = {density:g} is no absorber; give N_HI in cm⁻², or its log₁₀ from "
                f"{least:g} to {most:g}"
            )
        absorbers.append((z, log_nhi))
    return absorbers
