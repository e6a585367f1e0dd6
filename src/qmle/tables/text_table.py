"""Tables of numbers in CSV, ECSV or plain text, as programs, people and spreadsheets save them."""

import csv
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import is_comment
from qmle.units import Array

# MERGED: Lines such as `# Z_QSO = 3.1` around a text table.

_LEAD = re.compile(r'^["\s#%!/]*')
_KEY = r"(\w+(?:[ -](?i:qso|em))?)\s*([(\[][^=:]*[)\]])?"
_ASSIGNMENT = re.compile(rf"{_KEY}\s*[=:](.*)")
# Without a sign, as in a spreadsheet's two cells, only a number may follow.
_KEY_AND_NUMBER = re.compile(rf'{_KEY}["\s,;|]+([+-]?[\d.]+(?:,\d+)?(?:\s+[^\W\d]+(?:/s)?)?)["\s,;|]*')
# A further keyword on the line follows a separator, or a number and a space.
_BEFORE_NEXT_KEY = re.compile(
    r"(?:[,;|]\s*|(?<=\d)\s+|(?<=\S)(?<!\b[Zz])\s+(?=[A-Z_]{2,}\s*=))(?=[^\W\d]\w*\s*[=:])"
)
_TRAILING_REMARK = re.compile(r"\s(?:#|/\s(?!\s*s\b))(.*)")


def keywords_in(lines: Iterable[str]) -> dict[str, str]:
    """Values under upper-case keys, each with its unit and remark. A later line overrides an earlier one."""
    keywords = {}
    for line in lines:
        bare = _LEAD.sub("", line)
        matches = [_ASSIGNMENT.fullmatch(part) for part in _BEFORE_NEXT_KEY.split(bare)]
        for match in matches if matches[0] else [_KEY_AND_NUMBER.fullmatch(bare)]:
            if match:
                key, unit, value = match.groups(default="")
                keywords[re.sub(r"[ -]", "_", key.upper())] = f"{_cleaned(value)} {unit}".strip()
    return keywords


def _cleaned(value: str) -> str:
    """Without a spreadsheet's quotes and padding. A remark goes into brackets, since it may hold the unit."""
    padding = "\"',;| \t"
    remark = _TRAILING_REMARK.search(value)
    if remark is None:
        return re.sub(r'["\t;]+|,(?!\d)', " ", value.strip(padding)).strip()
    return f"{value[: remark.start()].strip(padding)} ({remark[1].strip(padding)})"


# MERGED: Tables of numbers in CSV, ECSV or plain text, as programs, people and spreadsheets save them.

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)
_MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "--", "-"))
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_RULE = re.compile(r"[-=+|:,;\s\"]*")
_IN_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
# Stands in for a space that must not part a label. `decode` lets no text hold it.
_KEPT_SPACE = "\x1a"
_MOST_TITLE_LINES = 20
_UNIT = re.compile(r"(.+?)\s*(?:[\[(](.*)[\])]|[_/]?\s*(%))")


@dataclass(frozen=True, eq=False)
class TextTable:
    """Columns under their plain names. Without a header, the names are "1", "2" and so on."""

    path: Path
    cells: dict[str, list[str]]
    lines: list[int]
    units: dict[str, str] = field(default_factory=dict)
    keywords: dict[str, Any] = field(default_factory=dict)
    """Lines such as `# Z = 2.5` above the table, or ECSV's meta, under upper-case keys."""

    @property
    def has_header(self) -> bool:
        return not all(name.isdecimal() for name in self.cells)

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN where a cell is empty."""
        cells = self.cells[name]
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
        # 3,600 is 3.6 or 3600. A cell such as 0,25 anywhere settles it, unless this column has points too.
        with_comma = (
            c for column in self.cells.values() for c in column if "," in c and _NUMBER.fullmatch(c)
        )
        decimal_comma = not all(map(_THOUSANDS.fullmatch, with_comma)) and not any("." in c for c in cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if cell.lower() in _MISSING:
                values[row] = np.nan
            elif cell.lower() in ("true", "false"):
                values[row] = cell.lower() == "true"
            elif _NUMBER.fullmatch(cell) and (decimal_comma or "," not in cell):
                values[row] = float(cell.lower().replace("d", "e").replace(",", "."))
            else:
                raise QmleError(
                    f"{self.path}, line {self.lines[row]}: {cell!r} in column {name} is not a plain number; "
                    "write it with a decimal point, and without a unit or a thousands separator"
                )
        return values


class _Header(NamedTuple):
    line: int
    labels: list[str]
    units: list[str]


class NumericColumns(Mapping[str, Array]):
    """A table's columns, each parsed when it is asked for, so that unused ones may hold anything."""

    def __init__(self, table: TextTable) -> None:
        self._table = table

    def __getitem__(self, name: str) -> Array:
        return self._table.numbers(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.cells)

    def __len__(self) -> int:
        return len(self._table.cells)


def plain_name(label: str) -> str:
    """A column's label in lower case, without its unit, and with underscores between its words."""
    match = _UNIT.fullmatch(label.strip())
    return re.sub(r"\W+", "_", (match[1] if match else label).lower()).strip("_")


def label_unit(label: str) -> str:
    """The unit in a label such as `wave [nm]` or `error %`, or nothing."""
    match = _UNIT.fullmatch(label.strip())
    return (match[2] or match[3] or "") if match else ""


def parse_table(text: str, path: Path, known: Collection[str]) -> TextTable:
    """Find the separator, the header and the rows. A row that does not fit is refused, never dropped.

    `known` holds column names that the caller expects. They tell a header from a title or a remark.
    """
    if text.lstrip().startswith("# %ECSV"):
        return _parse_ecsv(text, path)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    body = [(n, line) for n, line in lines if not is_comment(line)]
    separator = _find_separator([line for _, line in body])
    rows = [(n, _split(line, separator)) for n, line in body]
    first_line, first_row = next(((n, cells) for n, cells in rows if _is_data(cells)), (np.inf, None))
    preamble = [(n, line) for n, line in lines if n < first_line]
    header = _find_header(preamble, separator, first_row, known)
    if header is None:
        header = _Header(0, [str(i + 1) for i in range(len(first_row or ()))], [])
        # A damaged first row must not pass for a title.
        first_line = next((n for n, cells in rows if len(cells) > 1 and _mostly_numbers(cells)), first_line)
    elif first_row is not None or _heads_rows(header, rows):
        first_line = header.line + 1
    data = [(n, cells) for n, cells in rows if n >= first_line]
    table = _table(path, header, data)
    remarks = [(n, line) for n, line in lines if n >= first_line and is_comment(line)] if data else []
    keywords = keywords_in(line for n, line in (*remarks, *preamble) if n != header.line)
    return replace(table, keywords=_without_descriptions(keywords, table.cells))


def parse_headed_table(text: str, path: Path, keys: Collection[str]) -> TextTable | None:
    """A table whose cells may all be words, under a header that has a name in `keys`. None if none has."""
    if text.lstrip().startswith("# %ECSV"):
        table = _parse_ecsv(text, path)
        return table if table.cells.keys() & set(keys) else None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    body = [(n, line) for n, line in lines if not is_comment(line)]
    # A header in a comment stands last among those above the rows.
    comments = [
        (n, line) for n, line in reversed(lines) if is_comment(line) and (not body or n < body[-1][0])
    ]
    candidates = [
        (n, line, mark) for n, line in (*body[:_MOST_TITLE_LINES], *comments) for mark in _SEPARATORS
    ]
    unfit = None
    for number, line, separator in candidates:
        labels = _labels(line, separator)
        while labels and not labels[-1]:
            labels.pop()
        key = next((i for i, label in enumerate(labels) if plain_name(label) in keys), None)
        if len(labels) < 2 or key is None or any(map(_NUMBER.fullmatch, labels)):
            continue
        units = [label_unit(label) for label in labels]
        rows = [(n, _split(row, separator)) for n, row in body if n > number]
        if rows and _is_row_of_units(rows[0][1], key):
            units = [unit.strip("[]()") for unit in rows.pop(0)[1]]
        try:
            return _table(path, _Header(number, labels, units), rows)
        except QmleError as error:
            # The line may be a title that happens to hold a key. The widest header is the likeliest.
            if unfit is None or len(labels) > unfit[0] or (separator != " " and unfit[1] == " "):
                unfit = (len(labels), separator, error)
    if unfit is not None:
        raise unfit[2]
    return None


def _is_row_of_units(cells: list[str], key: int) -> bool:
    return key < len(cells) and cells[key].lower() in _MISSING and not any(map(_NUMBER.fullmatch, cells))


def _table(path: Path, header: _Header, rows: list[tuple[int, list[str]]]) -> TextTable:
    names = [plain_name(label) or f"unnamed_{i + 1}" for i, label in enumerate(header.labels)]
    for name in names:
        if rows and names.count(name) > 1:
            raise QmleError(f"{path}: two columns are named {name}; rename one")
    for n, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise QmleError(
                f"{path}, line {n}: {len(cells)} values where the table has {len(names)} columns; "
                "the file is truncated, or this line needs mending or a leading #"
            )
    return TextTable(
        path=path,
        cells={name: [cells[i] for _, cells in rows] for i, name in enumerate(names)},
        lines=[n for n, _ in rows],
        units={name: unit for name, unit in zip(names, header.units, strict=False) if unit},
    )


def _without_descriptions(keywords: dict[str, str], names: Collection[str]) -> dict[str, str]:
    """A line such as `# z: the pixel's redshift` describes a column, and gives no value."""
    return {
        key: value
        for key, value in keywords.items()
        if key.lower() not in names or _NUMBER.match(value) or " " not in value
    }


def _labels(line: str, separator: str) -> list[str]:
    bare = re.sub(r"^\s*[#%!/]+ *(columns?:)?", "", line, flags=re.IGNORECASE)
    if separator == "," and '"' not in bare:
        bare = _IN_BRACKETS.sub(lambda match: match[0].replace(",", " "), bare)
    if separator != " ":
        return _split(bare, separator)
    # Between spaces, `wavelength [nm]` and `error (per cent)` are still one label each.
    joined = re.sub(r"(?<=[\w)\]]) +(?=[\[(]|%(\s|$))", "", bare)
    joined = _IN_BRACKETS.sub(lambda match: match[0].replace(" ", _KEPT_SPACE), joined)
    return [label.replace(_KEPT_SPACE, " ") for label in _split(joined, " ")]


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(r"\s#\s.*", "", line) if "#" in line else line
    if separator == " ":
        if '"' not in line:
            return line.split()
        line = line.replace("\t", " ").strip()
    elif separator == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(separator)]


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells)


def _is_data(cells: list[str]) -> bool:
    """At least two numbers, and no more words than numbers. One number alone may be a count of rows."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    words = sum(cell.lower() not in _MISSING for cell in cells) - numbers
    return numbers >= max(2, words) or (numbers == 1 and words == 0 and len(cells) > 1 and bool(cells[-1]))


def _find_separator(lines: list[str]) -> str:
    """The first separator that cuts most of the rows into cells that are numbers."""
    sample = lines[len(lines) // 2 :][:20]

    def fit(separator: str) -> int:
        rows = (_split(line, separator) for line in sample)
        return sum(_is_data(cells) and not any(_is_two_numbers(cell) for cell in cells) for cells in rows)

    best = max(_SEPARATORS, key=fit)
    if fit(best):
        return best
    return next((separator for separator in _SEPARATORS if sample and separator in sample[-1]), " ")


def _is_two_numbers(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and all(map(_NUMBER.fullmatch, parts))


def _find_header(
    preamble: list[tuple[int, str]], separator: str, row: list[str] | None, known: Collection[str]
) -> _Header | None:
    """The last line above the rows that labels each column, with the line of units below it, if any."""
    widths = (len(row), max(i for i, cell in enumerate(row, 1) if cell)) if row else range(2, 1000)
    best = None
    sure = False
    for number, line in preamble:
        splits = (_labels(line, mark) for mark in (separator, ",", "|", " "))
        labels = next((labels for labels in splits if len(labels) in widths), None)
        if labels is None or "=" in line or _mostly_numbers(labels):
            continue
        if best is not None and not best.units[0] and _are_units(labels):
            best = _Header(number, best.labels, [unit.strip("[]()") for unit in labels])
            continue
        recognised = any(plain_name(label) in known for label in labels)
        if (recognised and not is_comment(line)) or (not sure and (recognised or not is_comment(line))):
            best = _Header(number, labels, [label_unit(label) for label in labels])
            sure = recognised and not is_comment(line)
    return best


def _heads_rows(header: _Header, rows: list[tuple[int, list[str]]]) -> bool:
    """Tells a table of mostly words, such as IDs and names, from prose."""
    below = next((cells for n, cells in rows if n > header.line), [])
    return len(below) == len(header.labels) and any(map(_NUMBER.fullmatch, below))


def _are_units(labels: list[str]) -> bool:
    units = (
        "air",
        "vacuum",
        "%",
        "angstrom",
        "angstroms",
        "aa",
        "a",
        "å",
        "nm",
        "um",
        "micron",
        "s/km",
        "km/s",
    )
    return any(label.strip("[]()").lower() in units for label in labels)


def _parse_ecsv(text: str, path: Path) -> TextTable:
    from astropy.table import Table  # Slow to import, and few runs need it.

    lines = text.strip().split("\n")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(lines, format="ascii.ecsv")
    except (ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).strip().split("\n")[0]
        raise QmleError(f"{path}: the ECSV table is damaged or truncated ({reason})") from None
    columns = {plain_name(name): table[name] for name in table.colnames}
    if len(columns) < len(table.colnames):
        raise QmleError(f"{path}: two columns have the same name but for case; rename one")
    values = {name: np.asanyarray(getattr(column, "value", column)) for name, column in columns.items()}
    units = {
        plain_name(label): f"{getattr(table[label], 'unit', None) or ''} {label_unit(label)}".strip()
        for label in table.colnames
    }
    return TextTable(
        path=path,
        cells={name: [str(value) for value in column.tolist()] for name, column in values.items()},
        lines=list(range(len(lines) - len(table) + 1, len(lines) + 1)),
        units={name: unit for name, unit in units.items() if unit},
        keywords={str(key).upper(): value for key, value in table.meta.items()},
    )
