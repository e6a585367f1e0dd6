"""Catalogues as users keep them, in FITS or in text, behind one interface."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import fitsio
import numpy as np

from qmle.errors import QmleError
from qmle.files.text import content_lines, read_bytes, read_text
from qmle.tables.fits_file import open_fits
from qmle.tables.text_table import TextTable, parse_table
from qmle.units import Array

ID_NAMES = ("targetid", "los_id", "target_id", "mockid", "id")
# Above this, a double no longer holds every whole number. DESI's IDs are four times larger.
_LARGEST_EXACT_FLOAT = 2**53


@dataclass(frozen=True, eq=False)
class DesiTable:
    """Columns under their lower-case names. A text file's columns hold text until they are asked for."""

    path: Path
    columns: dict[str, Array]
    text: TextTable | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def find(self, names: Sequence[str]) -> str | None:
        """The first of `names` that is a column."""
        return next((name for name in names if name in self.columns), None)

    def need(self, names: Sequence[str], why: str = "") -> str:
        name = self.find(names)
        if name is None:
            raise QmleError(f"{self.path}: it needs the column {names[0].upper()}{why}; add or rename it")
        return name

    def numbers(self, name: str) -> Array:
        if self.text is not None:
            return self.text.numbers(name)
        if self.columns[name].dtype.kind not in "iuf":
            raise QmleError(f"{self.path}: the column {name.upper()} holds text, where numbers are needed")
        return self.columns[name].astype(float)

    def within(self, name: str, low: float, high: float) -> Array:
        """One number a row, each between the limits."""
        values = self.numbers(name)
        if values.ndim != 1:
            raise QmleError(f"{self.path}: the column {name.upper()} must have one number a row")
        self.refuse_rows(
            ~((values >= low) & (values <= high)), f"{name.upper()} must be between {low:g} and {high:g}"
        )
        return values

    def integers(self, name: str) -> Array:
        """Whole numbers with all their digits."""
        values = self.columns[name]
        problem = f"{name.upper()} must be a whole number with all its digits"
        if values.ndim != 1:
            raise QmleError(f"{self.path}: the column {name.upper()} must have one number a row")
        if values.dtype.kind == "f":
            self.refuse_rows(~(abs(values) < _LARGEST_EXACT_FLOAT) | (values != np.round(values)), problem)
        elif values.dtype.kind not in "iu":
            words = self.words(name)
            self.refuse_rows(np.array([not _is_whole(word) for word in words]), problem)
            values = np.array([int(word.partition(".")[0]) for word in words])
        return values.astype(np.int64)

    def words(self, name: str) -> Array:
        return np.char.strip(self.columns[name].astype(str))

    def refuse_rows(self, bad: Array, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            place = f"row {row + 1}" if self.text is None else f"line {self.text.lines[row]}"
            others = f" and {bad.sum() - 1} more" if bad.sum() > 1 else ""
            raise QmleError(f"{self.path}, {place}{others}: {problem}; mend or remove such rows")


def read_table(path: Path, wanted: Collection[str], extensions: Sequence[str] = ()) -> DesiTable:
    """Of a FITS file, the `wanted` columns of the first of `extensions` there, or of its first table."""
    if not is_fits(path):
        content = read_text(path)
        text = parse_table(content, path, wanted)
        if not text.lines and len(content_lines(content)) > 1:
            raise QmleError(
                f"{path}: it has no rows of plain numbers; write them without thousands separators"
            )
        return DesiTable(path, {name: np.array(cells, dtype=str) for name, cells in text.cells.items()}, text)
    with open_fits(path, frozenset()) as file:
        tables = [hdu for hdu in file.hdus if hdu.get_exttype() != "IMAGE_HDU"]
        if not tables:
            raise QmleError(f"{path}: this FITS file has no table; give the catalogue")
        named = [hdu for name in extensions for hdu in tables if hdu.get_extname().upper() == name]
        hdu = (named or tables)[0]
        names = [name for name in hdu.get_colnames() if name.lower() in wanted]
        rows = hdu.read(columns=names) if names else {}
        return DesiTable(path, {name.lower(): rows[name] for name in names})


def is_fits(path: Path) -> bool:
    return read_bytes(path, 9) == b"SIMPLE  ="


def write_table(path: Path, extension: str, columns: dict[str, Array]) -> None:
    """cfitsio reads brackets and signs in a file's name as commands, so Python writes the file."""
    with fitsio.FITS("mem://", "rw") as file:
        file.write(list(columns.values()), names=list(columns), extname=extension)
        path.write_bytes(file.read_raw())


def _is_whole(word: str) -> bool:
    return re.fullmatch(r"[+-]?\d{1,18}|[+-]?\d{1,15}\.0*", word) is not None
