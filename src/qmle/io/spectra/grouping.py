"""Tables that hold several spectra one after another, told apart by a column of IDs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from qmle.io.spectra.record import ID_KEYS, Record
from qmle.units import Array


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
    if not labels or not len(next(iter(labels.values()))):
        yield record
        return
    ids = next((labels[key] for key in ID_KEYS if key in labels), np.zeros(len(next(iter(labels.values())))))
    _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1])
    loaded: dict[str, Array] = {}
    for rows in sorted(groups, key=lambda rows: rows[0]):
        # A column Z that changes along the spectrum is the pixels' redshift, not the quasar's.
        constant = {key: values[rows[0]] for key, values in labels.items() if len(set(values[rows])) == 1}
        yield replace(
            record, columns=_Rows(record.columns, loaded, rows), keywords={**record.keywords, **constant}
        )
