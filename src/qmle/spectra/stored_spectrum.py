"""A spectrum as its file holds it, before any column has been given a meaning."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from qmle.settings import Settings
from qmle.tables.keywords import (
    ID_KEYS,
    is_blank,
)
from qmle.units import Array

# MERGED: A spectrum as its file holds it, before any column has been given a meaning.


def wanted_cards(settings: Settings) -> frozenset[str]:
    """The upper-case names that the settings need in `Forest.cards`."""
    return frozenset(settings.cards_needed)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredSpectrum:
    """What every layout's reader yields. Columns have plain lower-case names, and keywords upper-case."""

    source: str
    layout: str
    columns: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    keywords: Mapping[str, Any] = field(default_factory=dict)
    file_name: str = ""
    """Without its suffixes. A catalogue may list the spectrum under it."""
    quasar_name: str = ""
    """The quasar's name, in layouts that have a fixed place for it."""
    flux_is_normalised: bool | None = None
    """Whether the flux is divided by the continuum's column already. None if the layout does not say."""
    mask_marks_bad: bool = False
    """True if the layout says that its mask column is zero for good pixels."""


SpectrumLoader = Callable[[], StoredSpectrum]
"""Reads one spectrum of a file that is still open, so that unwanted ones cost next to nothing."""


def loaded(record: StoredSpectrum) -> SpectrumLoader:
    return lambda: record


# MERGED: Tables that hold several spectra one after another, told apart by a column of IDs.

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
    record: StoredSpectrum, cells: Mapping[str, Array | list[str]], keys: frozenset[str]
) -> Iterator[StoredSpectrum]:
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
