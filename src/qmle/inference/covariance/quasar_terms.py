"""From the terms of forests, in any batches, to the terms of whole quasars."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qmle.records.sums import ForestTerms
from qmle.units import Array

# This many forests let matrix products run at full speed, and take only a few tens of megabytes.
_FORESTS_AT_ONCE = 8192


@dataclass(frozen=True)
class LazyBatches:
    """Batches that are read anew on each walk through them, so that only one is in memory."""

    read: Callable[[Any], ForestTerms]
    """Reads one batch from an entry of `sources`, such as a file's path."""
    sources: Sequence[Any]

    def __iter__(self) -> Iterator[ForestTerms]:
        return map(self.read, self.sources)


@dataclass(frozen=True, eq=False)
class QuasarTerms:
    """Whole quasars that touch the same z bins. The terms have the shape (quasars, those z bins, Nk)."""

    ids: Array
    z_bins: slice
    residual: Array
    response: Array


def whole_quasars(batches: Iterable[ForestTerms]) -> Iterator[QuasarTerms]:
    """Yield each quasar once, with the terms of its arms and exposures added, in whichever batches they lie.

    The batches are walked twice, so those of a generator are all kept in memory. `LazyBatches` avoids that.
    """
    if isinstance(batches, Iterator):
        batches = list(batches)
    ready: list[ForestTerms] = []
    forests = 0
    for terms in _regrouped(batches):
        ready.append(terms)
        forests += len(terms.ids)
        if forests >= _FORESTS_AT_ONCE:
            yield from _by_z_bins(_added_by_id(_joined(ready)))
            ready, forests = [], 0
    if forests:
        yield from _by_z_bins(_added_by_id(_joined(ready)))


def _regrouped(batches: Iterable[ForestTerms]) -> Iterator[ForestTerms]:
    """The batches, with every forest moved to the last batch that holds its quasar."""
    waiting: defaultdict[int, list[ForestTerms]] = defaultdict(list)
    destinations = _last_batches([terms.ids for terms in batches])
    for number, (terms, destination) in enumerate(zip(batches, destinations, strict=True)):
        for last in np.unique(destination).tolist():
            waiting[last].append(_selected(terms, destination == last))
        if number in waiting:
            yield _joined(waiting.pop(number))


def _last_batches(ids: list[Array]) -> list[Array]:
    """For each forest of each batch, the last batch that holds its ID."""
    if not ids:
        return []
    sizes = [len(batch) for batch in ids]
    distinct, quasar = np.unique(np.concatenate(ids), return_inverse=True)
    batch_of_forest = np.repeat(np.arange(len(ids)), sizes)
    last_of_quasar = np.zeros(len(distinct), int)
    np.maximum.at(last_of_quasar, quasar, batch_of_forest)
    return np.split(last_of_quasar[quasar], np.cumsum(sizes)[:-1])


def _selected(terms: ForestTerms, wanted: Array) -> ForestTerms:
    """The terms of the forests for which `wanted` is true."""
    rows = np.repeat(wanted, terms.z_count)
    return ForestTerms(
        ids=terms.ids[wanted],
        z_first=terms.z_first[wanted],
        z_count=terms.z_count[wanted],
        residual=terms.residual[rows],
        response=terms.response[rows],
    )


def _joined(parts: list[ForestTerms]) -> ForestTerms:
    return parts[0] if len(parts) == 1 else ForestTerms.joined(parts, bands=parts[0].residual.shape[1])


def _first_rows(z_count: Array) -> Array:
    """The row at which each forest's terms start, given how many rows each forest has."""
    return np.cumsum(z_count) - z_count


def _added_by_id(terms: ForestTerms) -> ForestTerms:
    """Add up the forests that share an ID. Each quasar's entry spans the z bins of all its forests."""
    ids, quasar = np.unique(terms.ids, return_inverse=True)
    if len(ids) == len(terms.ids):
        return terms
    z_first = np.full(len(ids), terms.z_first.max())
    z_stop = np.zeros_like(z_first)
    np.minimum.at(z_first, quasar, terms.z_first)
    np.maximum.at(z_stop, quasar, terms.z_first + terms.z_count)
    z_count = z_stop - z_first

    # A forest's rows move together, to their own z bins among the rows of its quasar.
    new_first_row = _first_rows(z_count)[quasar] + terms.z_first - z_first[quasar]
    old_rows = np.arange(len(terms.residual))
    new_rows = old_rows + np.repeat(new_first_row - _first_rows(terms.z_count), terms.z_count)
    adder = sparse.csr_array((np.ones(len(old_rows)), (new_rows, old_rows)), (z_count.sum(), len(old_rows)))
    return ForestTerms(ids, z_first, z_count, adder @ terms.residual, adder @ terms.response)


def _by_z_bins(terms: ForestTerms) -> Iterator[QuasarTerms]:
    """Group the quasars by the z bins that they touch, so that each group's terms form one array."""
    first_rows = _first_rows(terms.z_count)
    for first in np.unique(terms.z_first).tolist():
        starts_here = terms.z_first == first
        for count in np.unique(terms.z_count[starts_here]).tolist():
            alike = starts_here & (terms.z_count == count)
            rows = first_rows[alike, None] + np.arange(count)
            z_bins = slice(first, first + count)
            yield QuasarTerms(terms.ids[alike], z_bins, terms.residual[rows], terms.response[rows])
