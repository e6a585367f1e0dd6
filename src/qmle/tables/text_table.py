"""Tables in CSV, ECSV or plain text, as programs, people and spreadsheets save them.

Every line is accounted for. It is empty or a rule, a title, the header, the header's units, a remark or a
row. The header stands above the first row. A line that could be two of these is refused, with its number.
"""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import is_comment
from qmle.tables.column_names import label_unit, plain_name
from qmle.tables.table import MISSING, NUMBER, Line, Table
from qmle.tables.text_keywords import keywords_in

# A space stands for any white space, and a line break for a table of one column.
_ONE_COLUMN = "\n"
_SEPARATORS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)
_SAMPLE_ROWS = 20
_MOST_TITLES = 200
_RULE = re.compile(r"[-=+|_~*:,;\s\"]*|\s*```\w*\s*")
_REMARK_AFTER_ROW = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?])")
_COMMENT_MARK = re.compile(r"^\s*[#%!/]+ *(columns?:)?", re.IGNORECASE)
# A line such as `# k1: Lower edge` or `# Z = 2.5` is no header, though it may have as many words.
_DEFINITION = re.compile(r'[\s"]*[#%!/]+\s*(?!columns?:)\w+\s*:|.*=', re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
# Stands in for a space that must not part a label. `decode` lets no text hold it.
_KEPT_SPACE = "\x1a"
_STARTS_WITH_WORD = re.compile(r"\s*[^\W\d]+\b")
_WORDS_OF_PROSE = frozenset(("and", "are", "by", "for", "is", "of", "the", "with"))
_USUAL_UNITS = re.compile(r"air|vacuum|%|angstroms?|aa|a|å|nm|um|micron|s/km|km/s|deg|rad", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    line: Line
    labels: list[str]
    known_labels: int

    @property
    def rank(self) -> tuple[int, bool, int]:
        """Two known names make a header. Beyond that, a plain line goes before a comment."""
        return min(self.known_labels, 2), not is_comment(self.line[1]), self.known_labels


@dataclass(frozen=True, kw_only=True)
class TextLayout:
    """What each line of a text table is."""

    separator: str
    width: int
    """The number of columns."""
    labels: list[str]
    """The header's labels. The list is empty if there is no header."""
    units: list[str]
    rows: list[Line]
    remarks: list[Line]
    """The titles and the remarks."""


def parse_table(text: str, path: Path, known: Collection[str], keys: Collection[str] = ()) -> Table:
    """Read a table's text. A row that does not fit is refused, and never dropped.

    `known` holds the column names that the caller expects, which tell a header from a title. A header in a
    comment must have one of `keys`, or without those any known name.
    """
    if is_ecsv(text):
        return _parse_ecsv(text, path)
    return table_of(find_layout(text, path, known, keys), path, known)


def is_ecsv(text: str) -> bool:
    return text.lstrip().startswith("# %ECSV")


def find_layout(text: str, path: Path, known: Collection[str], keys: Collection[str] = ()) -> TextLayout:
    """Find the separator and the header, and sort all other lines into rows and remarks."""
    body, comments = body_and_comments(text)
    readings = [_Reading(separator, body, comments, known, keys or known) for separator in _SEPARATORS]
    most_rows = max(reading.rows_explained for reading in readings)
    reading = max(readings, key=lambda reading: (reading.is_plausible(most_rows), reading.score))
    header = reading.header(path)
    if header is None:
        start = reading.first_row_without_header()
        rows = [line for line in body if line[0] >= start]
        layout = reading.layout([], [], rows, [line for line in body if line[0] < start] + comments)
    else:
        layout = reading.layout_under(header, path)
    reading.refuse_titles_among(layout.rows, path)
    first_row = layout.rows[0][0] if layout.rows else np.inf
    for number, line in layout.remarks:
        if number > first_row and reading.is_another_header(line, layout.labels):
            raise _second_header(path, number)
    return layout


def table_of(layout: TextLayout, path: Path, known: Collection[str] = ()) -> Table:
    """Cut the rows of a layout into their cells."""
    labels = layout.labels or [str(number + 1) for number in range(layout.width if layout.rows else 0)]
    names = [plain_name(label) or f"unnamed_{number + 1}" for number, label in enumerate(labels)]
    for name in names:
        if layout.rows and names.count(name) > 1:
            raise QmleError(f"{path}: two columns are named {name}; rename one")
    columns = _columns(layout.rows, layout.separator, len(names), path)
    # Two tables that were joined may have their columns in different orders.
    known = frozenset(known)
    with_names = [column for column in columns if not known.isdisjoint(map(str.lower, column))]
    for (number, _), *cells in zip(layout.rows, *with_names, strict=True) if len(with_names) > 1 else ():
        if sum(cell.lower() in known for cell in cells) > 1:
            raise _second_header(path, number)

    first_row = layout.rows[0][0] if layout.rows else np.inf
    # What stands above the rows goes last, and so overrides a remark among them.
    in_order = sorted(layout.remarks, key=lambda line: (line[0] < first_row, line[0]))
    keywords = keywords_in(line for _, line in in_order)
    return Table(
        path=path,
        cells=dict(zip(names, columns, strict=True)),
        lines=[number for number, _ in layout.rows],
        units={name: unit for name, unit in zip(names, layout.units, strict=False) if unit},
        remarks=layout.remarks,
        keywords=_without_descriptions(keywords, names),
    )


class _Reading:
    """The lines of a table as one separator would cut them."""

    def __init__(
        self,
        separator: str,
        body: list[Line],
        comments: list[Line],
        known: Collection[str],
        keys: Collection[str],
    ) -> None:
        self._separator = separator
        self._body = body
        self._comments = comments
        self._known = known
        self._keys = keys
        sample = _sample_of(body, separator)
        with_numbers = [cells for cells in sample if _count_numbers(cells)]
        lengths = Counter(map(len, reversed(with_numbers or sample)))
        self._sure_header = _line_of_known_names(body, separator, known)
        sure_length = 0 if self._sure_header is None else len(self._sure_header.labels)
        length = max(lengths, key=lambda length: (lengths[length], length == sure_length), default=0)
        self._sample = [cells for cells in with_numbers if len(cells) == length]
        # A spreadsheet may pad its rows with empty cells, so a header may be shorter than they are.
        filled = max((len(_trimmed(cells)) for cells in sample if len(cells) == length), default=0)
        self._widths = range(filled, length + 1) if with_numbers else range(1, 1000)
        self._width = filled
        self._numeric_columns = [
            column for column in range(length) if all(NUMBER.fullmatch(row[column]) for row in self._sample)
        ]
        like_rows = (number for number, line in body if self._is_like_a_row(line))
        self._first_row = next(like_rows, np.inf) if self._sample else np.inf
        self._headers = list(self._possible_headers())

    @property
    def rows_explained(self) -> int:
        """How many lines of the sample this separator cuts into rows with numbers."""
        return len(self._sample) if self._width > 1 or self._separator == _ONE_COLUMN else 0

    def is_plausible(self, most_rows: int) -> bool:
        """Whether the separator explains the rows. A title that sounds like a header must not choose it."""
        heads_one_column = self._separator == _ONE_COLUMN and bool(self._headers)
        return 2 * self.rows_explained >= most_rows or heads_one_column

    @property
    def score(self) -> tuple[int, int, int]:
        """How well the separator suits: by the known names in the header, and then by the rows' numbers."""
        if len(self._widths) and self._widths[-1] == 1 and self._separator != _ONE_COLUMN:
            return -1, 0, 0
        own = [h for h in self._headers if _trimmed(_labels(h.line[1], self._separator)) == h.labels]
        known_labels = max((header.known_labels for header in own), default=0)
        clean = [cells for cells in self._sample if not any(map(_is_two_numbers, cells))]
        if self._separator == _ONE_COLUMN:
            return known_labels, 0, len(clean)
        return known_labels, len(clean), len(self._sample)

    def header(self, path: Path) -> _Header | None:
        """The best line above the rows that labels each column. Of equally good ones, it is the last."""
        if not any(header.known_labels for header in self._headers) and self._sure_header is not None:
            return self._sure_header
        if not self._headers:
            return None
        best = max(reversed(self._headers), key=lambda header: header.rank)
        for other in self._headers:
            if other.rank == best.rank and other.known_labels > 1 and other.labels != best.labels:
                raise QmleError(
                    f"{path}, lines {other.line[0]} and {best.line[0]}: both could be the header; remove one"
                )
        return best

    def first_row_without_header(self) -> float:
        """The line at which the rows start. A damaged first row must not pass for a title."""
        for number, line in self._body:
            cells = _split(line, self._separator)
            if number >= self._first_row or (len(cells) > 1 and 2 * _count_numbers(cells) >= len(cells)):
                return number
        return np.inf

    def layout_under(self, header: _Header, path: Path) -> TextLayout:
        start = header.line[0]
        titles = [line for line in self._body if line[0] < start]
        for number, line in titles:
            cells = _trimmed(_split(line, self._separator))
            if number >= self._first_row or _count_numbers(cells) > max(len(cells) / 2, 1):
                raise QmleError(
                    f"{path}, line {number}: it could be a row or a title. Put it below the header in line "
                    f"{start}, or start it with #"
                )
        units = [label_unit(label) for label in header.labels]
        heading = {header.line[1]}
        below = [line for line in (*self._body[: len(titles) + 2], *self._comments) if line[0] > start]
        if below and (stated := self._units_in(min(below)[1], len(units))):
            units = [f"{own} {unit}".strip() for own, unit in zip(units, stated, strict=True)]
            heading.add(min(below)[1])
        # Tables that were joined repeat their heading.
        rows = [line for line in self._body[len(titles) :] if line[1] not in heading]
        remarks = titles + [line for line in self._comments if line[1] not in heading]
        return replace(self.layout(header.labels, units, rows, remarks), width=len(header.labels))

    def layout(
        self, labels: list[str], units: list[str], rows: list[Line], remarks: list[Line]
    ) -> TextLayout:
        return TextLayout(
            separator=self._separator,
            width=self._width,
            labels=labels,
            units=units,
            rows=rows,
            remarks=sorted(remarks),
        )

    def refuse_titles_among(self, rows: list[Line], path: Path) -> None:
        """Refuse a line that starts with a word, and has a word where most rows have a number.

        Such a title may have as many words as there are columns, and would pass for a quasar's row.
        """
        is_number = [[NUMBER.fullmatch(cell) is not None for cell in cells] for cells in self._sample]
        mostly_numeric = [
            column for column, each in enumerate(zip(*is_number, strict=True)) if 2 * sum(each) > len(each)
        ]
        for number, line in rows if self._width > 1 else ():
            if not _STARTS_WITH_WORD.match(line):
                continue
            cells = _split(line, self._separator)
            if sum(plain_name(cell) in self._known for cell in cells) > max(len(cells) / 2, 1):
                raise _second_header(path, number)
            for cell in (cells[column] for column in mostly_numeric if column < len(cells)):
                if (
                    _STARTS_WITH_WORD.match(cell)
                    and cell.lower() not in MISSING
                    and not NUMBER.fullmatch(cell)
                ):
                    raise QmleError(
                        f"{path}, line {number}: {cell!r} stands where the other rows have a number; "
                        "mend it, or start the line with #"
                    )

    def is_another_header(self, remark: str, labels: list[str]) -> bool:
        """Whether a remark among the rows heads the rows below it otherwise than the header does."""
        other = self._as_header((0, remark))
        if other is None or other.known_labels < max(2, len(other.labels) // 2 + 1):
            return False
        return [label.lower() for label in other.labels] != [label.lower() for label in labels]

    def _is_like_a_row(self, line: str) -> bool:
        """Whether a line has its numbers where the rows in the middle have theirs."""
        cells = _split(line, self._separator)
        if len(cells) < self._width or not _count_numbers(cells):
            return False
        expected = [cells[column] for column in self._numeric_columns if column < len(cells)]
        return len(_trimmed(cells)) <= self._widths[-1] and all(
            NUMBER.fullmatch(cell) or cell.lower() in MISSING for cell in expected
        )

    def _possible_headers(self) -> Iterator[_Header]:
        # A plain line of known names below a line like a row is kept, so that the latter is refused.
        top = self._body[:_SAMPLE_ROWS]
        above = [line for line in (*self._body[:_MOST_TITLES], *self._comments) if line[0] < self._first_row]
        if not self._sample and top:
            above = [line for line in above if line[0] <= top[-1][0]]
        headers = list(filter(None, map(self._as_header, sorted(above))))
        if not any(header.known_labels for header in headers):
            late = filter(None, (self._as_header(line) for line in top if line[0] > self._first_row))
            headers += [header for header in late if header.known_labels == len(header.labels)][:1]
        yield from headers

    def _as_header(self, line: Line) -> _Header | None:
        """The line as a header, if it has a label for each column and no number."""
        text = line[1]
        if _DEFINITION.match(text):
            return None
        # A header in a comment need not have the rows' separator.
        separators = (self._separator, ",", "|", " ") if self._sample else (self._separator,)
        splits = (_trimmed(_labels(text, separator)) for separator in separators)
        labels = next((labels for labels in splits if len(labels) in self._widths), None)
        if labels is None or 2 * _count_numbers(labels) >= len(labels):
            return None
        if len(labels) == 1 and self._separator != _ONE_COLUMN:
            return None
        names = [plain_name(label) for label in labels]
        if any(name in _WORDS_OF_PROSE for name in names):
            return None
        has_key = any(name in self._keys for name in names)
        # Nothing but its names can show a comment, a single word, or a line above words to be a header.
        if not has_key and (is_comment(text) or len(labels) == 1 or not self._sample):
            return None
        known_labels = sum(name in self._known for name in names)
        if not self._sample and is_comment(text) and 2 * known_labels < len(labels):
            return None  # With no row to give the width, any sentence might hold a known name.
        if not self._sample and re.search(r"\d{4}", text):
            return None  # A name such as QSO J0100+2802 is no header, though one of its words is a label.
        return _Header(line, labels, known_labels)

    def _units_in(self, line: str, width: int) -> list[str]:
        """The units, if the line below the header gives one for each column, and otherwise nothing."""
        splits = [_labels(line, separator) for separator in (self._separator, ",", "|", " ")]
        # Here a lone % is a column's unit, and does not belong to the word before it.
        splits.append(_COMMENT_MARK.sub("", line).split())
        cells = next((cells for cells in splits if len(_trimmed(cells)) <= width <= len(cells)), [])[:width]
        if not cells or _count_numbers(cells):
            return []
        units = ["" if cell.lower() in MISSING else cell.strip("[]()") for cell in cells]
        is_usual = [bool(_USUAL_UNITS.fullmatch(unit)) for unit in units]
        if is_comment(line):
            # A remark such as `# in nm` is about all columns, and must not be dealt out among them.
            is_marked = [unit != cell or "/" in unit for unit, cell in zip(units, cells, strict=True)]
            is_units = all(np.logical_or(is_usual, is_marked)) and (any(is_usual) or "[" in line)
        else:
            is_units = any(is_usual) or not units[0] or all(cell[:1] in "[(" for cell in cells)
        return units if is_units and not _DEFINITION.match(line) else []


def _sample_of(body: list[Line], separator: str) -> list[list[str]]:
    """The cells of some lines that are probably rows. They come from the middle, below any titles."""
    if len(body) <= _MOST_TITLES:
        body = [line for line in body if _count_numbers(_split(line[1], separator))] or body
    return [_split(line, separator) for _, line in body[len(body) // 2 :][:_SAMPLE_ROWS]]


def _line_of_known_names(body: list[Line], separator: str, known: Collection[str]) -> _Header | None:
    """A plain line near the top with nothing but known names. It is the header, even if no row fits it."""
    for line in body[: min(len(body) // 2 + 1, _MOST_TITLES)]:
        labels = _trimmed(_labels(line[1], separator))
        if len(labels) > 1 and all(plain_name(label) in known for label in labels):
            return _Header(line, labels, len(labels))
    return None


def body_and_comments(text: str) -> tuple[list[Line], list[Line]]:
    """The plain lines and the comments, without empty lines and rules. A remark after a row is a comment."""
    body: list[Line] = []
    comments: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        # Most lines start with a digit or a letter, and need no closer look.
        if not line[:1].isalnum():
            if _RULE.fullmatch(line):
                continue
            if is_comment(line):
                comments.append((number, line))
                continue
        if "#" in line and (mark := _remark_mark(line)):
            comments.append((number, line[mark.end() - 1 :]))
            line = line[: mark.start()]
        body.append((number, line))
    return body, comments


def _remark_mark(line: str) -> re.Match[str] | None:
    """The # that starts a remark after a row. One between quotes is part of its cell."""
    marks = _REMARK_AFTER_ROW.finditer(line)
    return next((mark for mark in marks if line.count('"', 0, mark.start()) % 2 == 0), None)


def _columns(rows: list[Line], separator: str, width: int, path: Path) -> list[list[str]]:
    """The cells of each column. Every row must have a cell for each."""
    texts = [line for _, line in rows]
    if separator in " ,\t" and '"' not in (joined := separator.join(texts)):
        # A million plain rows are cut at once.
        mark = None if separator == " " else separator
        if all(len(text.split(mark)) == width for text in texts):
            cells = list(map(str.strip, joined.split(mark))) if texts else []
            return [cells[column::width] for column in range(width)]
    columns: list[list[str]] = [[] for _ in range(width)]
    for number, line in rows:
        cells = _split(line, separator)
        if len(cells) < width or any(cells[width:]):
            raise QmleError(
                f"{path}, line {number}: {len(cells)} values where the table has {width} columns; the file "
                "is truncated, or this line needs a leading #, or quotes around a name that holds spaces"
            )
        for column, cell in zip(columns, cells, strict=False):
            column.append(cell)
    return columns


def _split(line: str, separator: str) -> list[str]:
    if separator == _ONE_COLUMN:
        return [line.strip(" \t,;|\"'")]
    if separator == " ":
        if '"' not in line:
            return line.split()
        line = line.replace("\t", " ").strip()
    elif separator == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(separator)]


def _labels(line: str, separator: str) -> list[str]:
    """The cells of a header, each with its unit in brackets."""
    bare = _COMMENT_MARK.sub("", line)
    if separator == "," and '"' not in bare:
        bare = _IN_BRACKETS.sub(lambda match: match[0].replace(",", " "), bare)
    if separator != " ":
        return _split(bare, separator)
    # Between spaces, `wavelength [nm]` and `error (per cent)` are still one label each.
    if not bare.lstrip().startswith(("[", "(")):
        bare = re.sub(r"(?<=[\w)\]]) +(?=[\[(]|%(\s|$))", "", bare)
    bare = _IN_BRACKETS.sub(lambda match: match[0].replace(" ", _KEPT_SPACE), bare)
    return [label.replace(_KEPT_SPACE, " ") for label in _split(bare, " ")]


def _trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at their end."""
    filled = [number for number, cell in enumerate(cells, 1) if cell]
    return cells[: max(filled, default=0)]


def _count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def _is_two_numbers(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and _count_numbers(parts) == len(parts)


def _second_header(path: Path, number: int) -> QmleError:
    return QmleError(
        f"{path}, line {number}: it heads the rows below it otherwise than those above. Give all rows the "
        "same columns and units, under one header at the top"
    )


def _without_descriptions(keywords: dict[str, str], names: Collection[str]) -> dict[str, str]:
    """The keywords without lines such as `# z: the pixel's redshift`, which only describe a column."""
    return {
        key: value
        for key, value in keywords.items()
        if key.lower() not in names or NUMBER.match(value) or " " not in value
    }


def _parse_ecsv(text: str, path: Path) -> Table:
    from astropy.io import ascii as astropy_ascii  # Slow to import, and few runs need it.

    lines = text.strip().split("\n")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = astropy_ascii.read(lines, format="ecsv")
    except (ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).strip().split("\n")[0]
        raise QmleError(f"{path}: the ECSV table is damaged or truncated ({reason})") from None
    cells: dict[str, Any] = {}
    units = {}
    for label in table.colnames:
        name, column = plain_name(label), table[label]
        if name in cells:
            raise QmleError(f"{path}: two columns have the same name but for case; rename one")
        cells[name] = [str(value) for value in np.asanyarray(getattr(column, "value", column)).tolist()]
        units[name] = f"{getattr(column, 'unit', None) or ''} {label_unit(label)}".strip()
    comments = table.meta.get("comments", ())
    return Table(
        path=path,
        cells=cells,
        lines=list(range(len(lines) - len(table) + 1, len(lines) + 1)),
        units={name: unit for name, unit in units.items() if unit},
        remarks=[(1, str(comment)) for comment in comments] if isinstance(comments, list) else [],
        keywords={str(key).upper(): value for key, value in table.meta.items()},
    )
