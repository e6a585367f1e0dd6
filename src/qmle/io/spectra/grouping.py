"""Tables that hold several spectra one after another, told apart by a column of IDs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from qmle.io.spectra.keywords import is_blank
from qmle.io.spectra.record import ID_KEYS, Record
from qmle.units import Array

# A column Z or REDSHIFT that changes along the spectrum is the pixels' redshift. These have no such excuse.
_ONE_FOR_A_SPECTRUM = ("Z_QSO", "ZQSO", "Z_EM", "ZEM", "MEANRESO")


class _Rows(Mapping[str, Array]):
    """Some rows of a table. Its spectra share `loaded`, so that each column is parsed once."""

    def __init__(self, columns: Mapping[str, Array], loaded: dict[str, Array], rows: Array) -> None:
        self._columns, self._loaded, self._rows = columns, loaded, rows

    def __getitem__(self, name: str) -> Array:
        if name not in self._loaded:
            self._loaded[name] = self._columns[name]
        return self._loaded[name][self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def split_by_id(
    record: Record, cells: Mapping[str, Array | list[str]], keys: frozenset[str]
) -> Iterator[Record]:
    """One record for each ID. `cells` holds the columns unconverted, since a float cannot hold a long ID."""
    labels = {key: np.asarray(cells[key.lower()]) for key in keys if key.lower() in cells}
    labels = {key: values for key, values in labels.items() if values.ndim == 1 and len(values)}
    if not labels:
        yield record
        return
    row_count = len(next(iter(labels.values())))
    ids = next((labels[key] for key in ID_KEYS if key in labels), np.zeros(row_count))
    _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1])
    loaded: dict[str, Array] = {}
    for rows in sorted(groups, key=lambda rows: rows[0]):
        keywords = {**record.keywords, **_as_keywords(labels, rows)}
        yield replace(record, columns=_Rows(record.columns, loaded, rows), keywords=keywords)


def _as_keywords(labels: dict[str, Array], rows: Array) -> dict[str, Any]:
    """The columns that have one value in these rows. A spreadsheet may give it in the first row alone."""
    keywords = {}
    for key, column in labels.items():
        first_values = list(islice((value for value in np.unique(column[rows]) if not is_blank(value)), 2))
        if len(first_values) == 1:
            keywords[key] = first_values[0]
        elif first_values and key in _ONE_FOR_A_SPECTRUM:
            keywords[key] = "not the same in every row"
    return keywords
