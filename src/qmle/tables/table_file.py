"""A table's file: reading it as FITS or as text, whichever its content says it is, and writing it."""

from collections.abc import Sequence
from pathlib import Path

import fitsio

from qmle.errors import QmleError
from qmle.files.foreign_formats import foreign_format
from qmle.files.text import decode, is_comment, read_bytes, read_text
from qmle.tables.column_names import Quantity, names_of
from qmle.tables.fits_file import open_fits
from qmle.tables.table import Table
from qmle.tables.text_table import parse_table
from qmle.units import Array

_FITS_MARK = b"SIMPLE  ="


def read_table(
    path: Path,
    keys: Sequence[Quantity],
    others: Sequence[Quantity] = (),
    extensions: Sequence[str] = (),
    *,
    only_known: bool = False,
) -> Table:
    """The table in a file.

    Args:
        path: a FITS file or a text file, which may be compressed.
        keys: the table has at least one of these columns, if it has a header.
        others: further columns that it may have. They help to tell a header from a title.
        extensions: the FITS extensions to prefer, where several have a column of `keys`.
        only_known: leave the other columns of a FITS table unread. A survey's catalogue has hundreds.
    """
    key_names = names_of(keys)
    known = key_names | names_of(others)
    if not is_fits(path):
        table = parse_table(read_text(path), path, known, key_names)
        titles = [number for number, line in table.remarks if not is_comment(line)]
        if titles and not table.cells:
            raise QmleError(f"{path}, line {titles[0]}: it has no header and no rows of numbers, only text")
        return table
    with open_fits(path, frozenset()) as file:
        numbers = [number for number in range(len(file.hdus)) if not file.is_image(number)]
        if not numbers:
            raise QmleError(f"{path}: this FITS file has no table; give the file that holds it")
        formats = {number: file.table_format(number, file.header(number)) for number in numbers}

        def preference(number: int) -> tuple[bool, bool]:
            is_named = file.hdus[number].get_extname().upper() in extensions
            return not key_names.isdisjoint(formats[number].names), is_named

        best = max(numbers, key=preference)
        units = {name: unit for name, unit in formats[best].units.items() if unit}
        names = formats[best].names
        wanted = [name for name in names if name in known] if only_known else []
        unread = [name for name in names if wanted and name not in known]
        return Table(path, file.read_columns(best, formats[best], wanted), units=units, unread=unread)


def write_fits_table(path: Path, extension: str, columns: dict[str, Array]) -> None:
    """Write one table. Python writes the file, since cfitsio reads brackets in its name as commands."""
    with fitsio.FITS("mem://", "rw") as file:
        file.write(list(columns.values()), names=list(columns), extname=extension)
        path.write_bytes(file.read_raw())


def is_fits(path: Path) -> bool:
    return read_bytes(path, len(_FITS_MARK)) == _FITS_MARK


def is_unnamed_binary(path: Path) -> bool:
    """Whether a file is neither text nor of a format that its first bytes name, like lyspeq's tables."""
    content = read_bytes(path)
    return not content.startswith(_FITS_MARK) and not foreign_format(content) and decode(content) is None
