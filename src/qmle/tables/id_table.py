"""A text file of quasars, by ID or by name: one a line, all on one line, or in a column of a table."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import is_comment, read_text
from qmle.settings.selection import to_ids
from qmle.tables.text_table import plain_name
from qmle.units import Array

# In the order in which the readers of spectra prefer them.
_ID_LABELS = ("los_id", "targetid", "thing_id", "mockid", "id", "object", "name", "qso", "targname", "quasar")
_SEPARATORS = ("\t", ";", ",", "|")
_MOST_LINES_ABOVE_A_HEADER = 200
_RULE = re.compile(r"[-=+|_~*:,;\s]*")
_REMARK = re.compile(r"\s#.*")
# A name such as QSO J0100+2802 is no header, though one of its words is a label.
_HOLDS_AN_ID = re.compile(r"\d{4}|(^|[\s,;|])\d+([\s,;|]|$)")
_WHOLE_NUMBER = re.compile(r"[+-]?\d+|\d{1,15}\.0+")
# What a spreadsheet leaves of a long or a lost ID. It must not pass for a name.
_DAMAGED = re.compile(r"[+-]?[\d.,'_ ]*(e[+-]?\d+)?|#.*|nan|inf|infinity|n/?a|null|none", re.IGNORECASE)
# Such a line could be two IDs, an ID and a redshift, or one ID with separators. It is no name.
_NUMBER_BESIDE_MORE = re.compile(r"^[+-]?[\d.]+[\s,;|]|\s(\d\.\d+|\d{7,})(\s|$)")
_IN_THOUSANDS = re.compile(r"\d{1,3}([\s,;]+\d{3})+")

Row = tuple[int, str]
"""A line's number and its text, or one cell of it."""


@dataclass(frozen=True)
class _IdHeader:
    line: int
    separator: str | None
    """None stands for any spaces."""
    columns: int
    id_column: int


def read_ids(path: Path) -> Array:
    """Signed 64-bit IDs. A name gives the ID that the readers of spectra give it."""
    text = read_text(path)
    *top, rest = text.split("\n", 2 * _MOST_LINES_ABOVE_A_HEADER)
    # Most long lists hold nothing but digits below their first lines, and those need no closer look.
    if rest.replace("\n", "").isdecimal() and len(top) > 1 and all(map(str.isdecimal, top[-2:])):
        return np.concatenate([_parse(top, path), _checked_ids(rest.split(), path)])
    return _parse(text.split("\n"), path)


def _parse(lines: list[str], path: Path) -> Array:
    lines = [line.strip(" ") for line in lines]
    rows = _rows(lines)
    header = _find_header(lines, rows)
    if header is not None:
        _check_titles([row for row in rows[:_MOST_LINES_ABOVE_A_HEADER] if row[0] < header.line], path)
        rows = [row for row in rows if row[0] > header.line]
    if header is not None and header.columns > 1:
        cells = _column(rows, header, path)
    else:
        cells = _single_column(rows, path, has_title=header is None)
    for number, cell in cells:
        if not cell.isdecimal() and not _WHOLE_NUMBER.fullmatch(cell) and _DAMAGED.fullmatch(cell):
            raise QmleError(f"{path}, line {number}: {cell!r} is not an ID written with all its digits")
    return _checked_ids([cell for _, cell in cells], path)


def _checked_ids(cells: list[str], path: Path) -> Array:
    try:
        return to_ids(cells)
    except QmleError as error:
        raise QmleError(f"{path}: {error}") from None


def _rows(lines: list[str]) -> list[Row]:
    """Without blank lines, rules, comments and remarks. Most lines start with a digit, and are quick."""
    return [
        (number, _REMARK.sub("", line).rstrip(" ") if "#" in line else line)
        for number, line in enumerate(lines, 1)
        if line[:1].isalnum() or not (_RULE.fullmatch(line) or is_comment(line))
    ]


def _split(line: str, separator: str | None) -> list[str]:
    if separator == "|":
        line = line.strip().strip("|")
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))


def _find_header(lines: list[str], rows: list[Row]) -> _IdHeader | None:
    """The first row that labels a column of IDs and fits the row below, or else such a comment."""
    top = rows[:_MOST_LINES_ABOVE_A_HEADER]
    first_row = top[0][0] if top else 1
    comments = [(number, line.lstrip("#%!/ ")) for number, line in enumerate(lines[: first_row - 1], 1)]
    for number, line in [*top, *reversed(comments)]:
        if _HOLDS_AN_ID.search(line):
            continue
        below = next((text for other, text in top if other > number), line)
        for separator in (*(mark for mark in _SEPARATORS if mark in line), None):
            labels = [plain_name(label) for label in _split(line, separator)]
            wanted = next((label for label in _ID_LABELS if label in labels), None)
            columns_below = len(_split(below, separator))
            is_table = separator is not None and columns_below > 1 and number >= first_row
            if wanted is not None and (is_table or len(labels) in (1, columns_below)):
                return _IdHeader(number, separator, len(labels), labels.index(wanted))
    return None


def _check_titles(titles: list[Row], path: Path) -> None:
    for number, line in titles:
        if re.search(r"\d{5}", line):
            raise QmleError(f"{path}, line {number}: put IDs below the header, or start the line with #")


def _column(rows: list[Row], header: _IdHeader, path: Path) -> list[Row]:
    cells = []
    for number, line in rows:
        values = _split(line, header.separator)
        if len(values) < header.columns or any(values[header.columns :]):
            raise QmleError(
                f"{path}, line {number}: {len(values)} values where the table has {header.columns} columns; "
                "mend the line, or put quotes around a name that holds spaces"
            )
        cells.append((number, values[header.id_column].strip(" '")))
    return cells


def _single_column(rows: list[Row], path: Path, has_title: bool) -> list[Row]:
    rows = [(number, line.strip(" \t,;|\"'[]")) for number, line in rows]
    first = next((n for n, (_, line) in enumerate(rows) if re.search(r"\d", line)), 0)
    # Words above numbers are a title. Above names they may be a name too, and at worst match nothing.
    if has_title and first and rows[first][1].isdecimal():
        rows = [row for row in rows[:first] if _DAMAGED.fullmatch(row[1])] + rows[first:]
    cells = []
    for number, line in rows:
        if line.isdecimal():
            cells.append((number, line))
        else:
            cells += [(number, cell) for cell in _entries(line, len(rows) == 1, f"{path}, line {number}")]
    return cells


def _entries(line: str, is_alone: bool, where: str) -> list[str]:
    """A name may hold spaces. Only a file of one line may hold several entries in it."""
    entries = [entry.strip(" \"'") for entry in re.split(r"[,;|\t]+", line)]
    if _NUMBER_BESIDE_MORE.search(line):
        entries = " ".join(entries).split()
    if len(entries) > 1 and (not is_alone or _IN_THOUSANDS.fullmatch(line)):
        raise QmleError(f"{where}: write one ID a line without separators, or head its column TARGETID")
    return entries
