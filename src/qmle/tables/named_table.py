"""Catalogues: tables under a header, in FITS or text, whose cells may be names as well as numbers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.files.text import read_bytes, read_text
from qmle.tables.fits_file import open_fits
from qmle.tables.text_table import parse_headed_table

_FITS_MARK = b"SIMPLE  ="


@dataclass(frozen=True, eq=False)
class NamedTable:
    """Columns under their plain names. A text table's cells stay text."""

    path: Path
    columns: Mapping[str, Any]
    units: Mapping[str, str]
    lines: list[int] | None
    """Each row's line, in a text file."""

    def place(self, row: int) -> str:
        """For messages."""
        return f"{self.path}, row {row + 1}" if self.lines is None else f"{self.path}, line {self.lines[row]}"


def read_named_table(path: Path, keys: Collection[str], extension: str) -> NamedTable:
    """The table that has a column in `keys`. In a FITS file with several, `extension` is preferred."""
    if read_bytes(path, len(_FITS_MARK)) == _FITS_MARK:
        table = _read_fits(path, keys, extension)
    else:
        text = parse_headed_table(read_text(path), path, keys)
        table = None if text is None else NamedTable(path, text.cells, text.units, text.lines)
    if table is None:
        raise QmleError(f"{path}: no column says which quasar a row is of; head one NAME or TARGETID")
    return table


def _read_fits(path: Path, keys: Collection[str], extension: str) -> NamedTable | None:
    with open_fits(path, frozenset()) as file:
        numbers = [number for number in range(len(file.hdus)) if not file.is_image(number)]
        numbers.sort(key=lambda number: file.hdus[number].get_extname().upper() != extension)
        for number in numbers:
            table = file.table_format(number, file.header(number))
            if any(name in keys for name in table.names):
                return NamedTable(path, file.read_columns(number, table), table.units, None)
    return None
