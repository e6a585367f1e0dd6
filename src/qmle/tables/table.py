"""A user's table, whatever file it came from: finding its columns, and reading their cells."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.tables.column_names import Quantity
from qmle.units import Array

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)
MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "--", "-", "?", "unknown"))
"""What stands in a cell that has no value, in lower case."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,18}|[+-]?\d{1,15}\.0*")
# Two columns say the same if they differ by less than this share, as by rounding.
_AGREEMENT = 1e-3

Line = tuple[int, str]
"""A line's number, from 1, and its text."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns under their plain names. Without a header, the names are "1", "2" and so on."""

    path: Path
    cells: Mapping[str, Any]
    """For each column, a FITS table's array or a text table's list of texts."""
    lines: Sequence[int] = ()
    """The line of each row in a text file."""
    units: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[Line] = ()
    """The titles and remarks of a text file."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """Remarks such as `# Z = 2.5`, or ECSV's meta, under upper-case keys."""
    unread: Sequence[str] = ()
    """The names of the file's further columns, for messages."""

    def __len__(self) -> int:
        return len(next(iter(self.cells.values()), ()))

    @property
    def has_header(self) -> bool:
        return not all(name.isdecimal() for name in self.cells)

    def place(self, row: int) -> str:
        """Where a row stands, for messages."""
        return f"{self.path}, line {self.lines[row]}" if self.lines else f"{self.path}, row {row + 1}"

    def refuse_rows(self, is_bad: Array, problem: str) -> None:
        """Raise `QmleError` if any row is bad, and name the first."""
        if bad := np.count_nonzero(is_bad):
            others = f" (and {bad - 1} more rows)" if bad > 1 else ""
            raise QmleError(f"{self.place(int(np.argmax(is_bad)))}: {problem}{others}")

    def best_names(self, quantity: Quantity) -> list[str]:
        """The table's columns in the best rank of a quantity's names that it has at all."""
        ranks = ([name for name in rank if name in self.cells] for rank in quantity.ranks)
        return next(filter(None, ranks), [])

    def find(self, quantity: Quantity, compared_as: Callable[[Array], Array] = np.asarray) -> str | None:
        """The column that holds a quantity, if any. Two that could both hold it must agree.

        `compared_as` brings the values of such columns to a common form.
        """
        first, *others = self.best_names(quantity) or [""]
        for other in others:
            (rows, values), (other_rows, other_values) = self.lists(first), self.lists(other)
            values, other_values = compared_as(values), compared_as(other_values)
            if not np.array_equal(rows, other_rows) or not np.allclose(values, other_values, _AGREEMENT, 0):
                raise QmleError(
                    f"{self.path}: the columns {first.upper()} and {other.upper()} could mean the same, "
                    "but they disagree; remove or rename one"
                )
        return first or None

    def need(
        self, quantity: Quantity, why: str = "", compared_as: Callable[[Array], Array] = np.asarray
    ) -> str:
        """As `find`, but a table without the quantity is refused."""
        name = self.find(quantity, compared_as)
        if name is None:
            found = (
                f"the columns {', '.join([*self.cells, *self.unread])}" if self.has_header else "no header"
            )
            raise QmleError(f"{self.path}: it needs the column {quantity.title}{why}, and has {found}")
        return name

    def words(self, name: str) -> list[str]:
        """A column as text, without spaces at the ends."""
        cells = self._one_per_row(name)
        if isinstance(cells, list):
            return cells
        if cells.dtype.kind == "S":
            cells = np.char.decode(cells, "latin-1")
        return [str(cell).strip() for cell in cells.tolist()]

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN where a cell is empty. A FITS column may have several in each row."""
        cells = self.cells[name]
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            return self._typed_numbers(name, self.words(name), range(len(self)))

    def finite(self, name: str) -> Array:
        """A column that must have one number in every row."""
        self._one_per_row(name)
        values = self.numbers(name)
        self.refuse_rows(~np.isfinite(values), f"the column {name} needs a finite number")
        return values

    def within(self, name: str, low: float, high: float) -> Array:
        """A column that must have one number between the limits in every row."""
        self._one_per_row(name)
        values = self.numbers(name)
        is_inside = (values >= low) & (values <= high)
        self.refuse_rows(~is_inside, f"{name.upper()} must be between {low:g} and {high:g}")
        return values

    def integers(self, name: str) -> Array:
        """A column of whole numbers, none of which may have lost digits as a float."""
        cells = np.asarray(self._one_per_row(name))
        problem = f"{name.upper()} must be a whole number with all its digits, and no thousands separators"
        if cells.dtype.kind == "f":
            exact_below = 2.0 ** (np.finfo(cells.dtype).nmant + 1)
            self.refuse_rows(~(abs(cells) < exact_below) | (cells != np.round(cells)), problem)
        elif cells.dtype.kind not in "iu":
            words = self.words(name)
            self.refuse_rows(np.array([not _WHOLE_NUMBER.fullmatch(word) for word in words]), problem)
            cells = np.array([int(word.partition(".")[0]) for word in words])
        return cells.astype(np.int64)

    def lists(self, name: str) -> tuple[Array, Array]:
        """The row and the value of every number in a column whose cells may hold several, or none.

        In text, a comma parts numbers that have points, as in "2.31,2.85,", and is otherwise a decimal mark.
        """
        cells = self.cells[name]
        try:
            values = np.array(cells, dtype=float)
            rows = np.repeat(np.arange(len(self)), values[0].size if len(self) else 0)
        except ValueError:
            lists = [_items(cell) for cell in cells]
            rows = np.repeat(np.arange(len(self)), [len(items) for items in lists])
            values = self._typed_numbers(name, [item for items in lists for item in items], rows.tolist())
        is_given = ~np.isnan(values.ravel())
        return rows[is_given], values.ravel()[is_given]

    def _one_per_row(self, name: str) -> Any:
        cells = self.cells[name]
        if not isinstance(cells, list) and cells.ndim != 1:
            raise QmleError(f"{self.path}: the column {name.upper()} must have one value in each row")
        return cells

    def _typed_numbers(self, name: str, words: list[str], rows: Sequence[int]) -> Array:
        """The numbers of a column as people, Fortran and spreadsheets write them."""
        # 3,600 is 3.6 or 3600. A cell such as 0,25 anywhere settles it, unless this column has points too.
        texts = (cell for cells in self.cells.values() if isinstance(cells, list) for cell in cells)
        with_comma = (cell for cell in texts if "," in cell and NUMBER.fullmatch(cell))
        has_decimal_comma = not any("." in word for word in words) and not all(
            map(_THOUSANDS.fullmatch, with_comma)
        )
        values = np.empty(len(words))
        for place, word in enumerate(map(str.lower, words)):
            if word in MISSING:
                values[place] = np.nan
            elif word in ("true", "false"):
                values[place] = word == "true"
            elif NUMBER.fullmatch(word) and (has_decimal_comma or "," not in word):
                values[place] = float(word.replace("d", "e").replace(",", "."))
            else:
                raise QmleError(
                    f"{self.place(rows[place])}: {words[place]!r} in column {name} is not a plain number; "
                    "write it with a decimal point, and without a unit or a thousands separator"
                )
        return values


class NumericColumns(Mapping[str, Array]):
    """A table's columns, each parsed when it is asked for, so that unused ones may hold anything."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __getitem__(self, name: str) -> Array:
        return self._table.numbers(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.cells)

    def __len__(self) -> int:
        return len(self._table.cells)


def _items(cell: Any) -> list[str]:
    """The texts of the numbers in one cell."""
    if isinstance(cell, np.ndarray):
        return [str(value) for value in cell.tolist()]
    text = (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).strip(" []")
    return re.split(r"\s*[,;]\s*|\s+", text) if "." in text else [text]
