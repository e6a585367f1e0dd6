"""A spectrum as its file holds it, before any column has been given a meaning."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from qmle.tables.keywords import ID_KEYS, is_blank
from qmle.units import Array

XQ100_LAYOUT = "XQ-100 table"
FOREST_LAYOUT = "`Forest` object"
# These columns must have one value per spectrum. Z and REDSHIFT are not among them, since a column of that
# name which changes along the spectrum is the pixels' redshift.
_CONSTANT_KEYS = ("Z_QSO", "ZQSO", "Z_EM", "ZEM", "MEANRESO")


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredSpectrum:
    """One spectrum's columns and keywords, which the reader of every layout yields.

    Columns and their units go by plain lower-case names, and keywords by upper-case ones.
    """

    source: str
    """Where the spectrum is stored, for messages, such as "delta.fits, HDU 3"."""
    layout: str
    """The name of the file's layout, for users to read."""
    columns: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    keywords: Mapping[str, Any] = field(default_factory=dict)
    file_name: str = ""
    """The file's name without its suffixes. A catalogue may list the spectrum under it."""
    quasar_name: str = ""
    """The quasar's name, in layouts that have a fixed place for it."""
    flux_is_normalised: bool | None = None
    """Whether the flux is divided by the continuum's column already. None if the layout does not say."""
    mask_marks_bad: bool = False
    """True if the layout says that its mask column is zero for good pixels."""


SpectrumLoader = Callable[[], StoredSpectrum]
"""A function that reads one spectrum from an open file. An unwanted spectrum then costs next to nothing."""


def loader_of(spectrum: StoredSpectrum) -> SpectrumLoader:
    """A loader for a spectrum that has been read already."""
    return lambda: spectrum


def split_by_id(
    table: StoredSpectrum, cells: Mapping[str, Array | list[str]], keys: frozenset[str]
) -> Iterator[StoredSpectrum]:
    """The spectra of a table that may hold several, told apart by a column of IDs, in the table's order.

    A column that is named in `keys`, and has one value in a spectrum's rows, becomes a keyword of that
    spectrum. `cells` holds the columns unconverted, since a float cannot hold a long ID.
    """
    key_columns = {key: np.asarray(cells[key.lower()]) for key in keys if key.lower() in cells}
    key_columns = {key: column for key, column in key_columns.items() if column.ndim == 1 and len(column)}
    if not key_columns:
        yield table
        return
    row_count = len(next(iter(key_columns.values())))
    ids = next((key_columns[key] for key in ID_KEYS if key in key_columns), np.zeros(row_count))
    parsed: dict[str, Array] = {}
    for rows in _rows_of_each_id(ids):
        keywords = {**table.keywords, **_as_keywords(key_columns, rows)}
        yield replace(table, columns=_SelectedRows(table.columns, parsed, rows), keywords=keywords)


def _rows_of_each_id(ids: Array) -> list[Array]:
    """The row numbers of each ID, in the order in which the IDs first appear."""
    _, group_of_row, counts = np.unique(ids, return_inverse=True, return_counts=True)
    rows_by_group = np.argsort(group_of_row, kind="stable")
    groups = np.split(rows_by_group, np.cumsum(counts)[:-1])
    return sorted(groups, key=lambda rows: rows[0])


def _as_keywords(key_columns: dict[str, Array], rows: Array) -> dict[str, Any]:
    """The value of each column that has only one in these rows.

    Blank cells are passed over, since a spreadsheet may give the value in the first row alone.
    """
    keywords = {}
    for key, column in key_columns.items():
        distinct = (value for value in np.unique(column[rows]) if not is_blank(value))
        first_two = list(islice(distinct, 2))
        if len(first_two) == 1:
            keywords[key] = first_two[0]
        elif first_two and key in _CONSTANT_KEYS:
            # This is not a number, so whatever needs the keyword refuses it, and quotes these words.
            keywords[key] = "not the same in every row"
    return keywords


class _SelectedRows(Mapping[str, Array]):
    """The columns of some rows of a table. All its spectra share `parsed`, so a column is parsed once."""

    def __init__(self, columns: Mapping[str, Array], parsed: dict[str, Array], rows: Array) -> None:
        self._columns = columns
        self._parsed = parsed
        self._rows = rows

    def __getitem__(self, name: str) -> Array:
        if name not in self._parsed:
            self._parsed[name] = self._columns[name]
        return self._parsed[name][self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)
