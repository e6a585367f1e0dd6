"""One batch of a plan: reading its forests from their files, and summing them on one core or several."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.records.sums import ForestTerms, Sums
from qmle.records.tally import Tally
from qmle.run.accumulate import accumulate
from qmle.run.index import stamp_of
from qmle.run.plan_file import Members, cut_evenly
from qmle.run.workers import run_jobs_in_order
from qmle.settings import Settings
from qmle.spectra.reading import read_forests
from qmle.units import Array

# In a long batch each core gets several parts, so that none waits long for another whose forests cost more
# than planned. But a part's sums take a moment to hand back, so parts are not cut shorter than this.
_MOST_PARTS_PER_CORE = 4
_LEAST_SECONDS_PER_PART = 60
# Exposures wait in memory for the rest of their quasar, so they are read in lots of about this many.
_EXPOSURES_AT_ONCE = 1000


def accumulate_batch(members: Members, settings: Settings, theta: Array | None, cores: int = 1) -> Sums:
    """The sums over a batch. Each core reads its own forests, and their sums are added in a fixed order."""
    parts_per_core = int(members.forests["seconds"].sum() / cores / _LEAST_SECONDS_PER_PART)
    parts_per_core = min(max(parts_per_core, 1), _MOST_PARTS_PER_CORE)
    stretches = cut_evenly(members.forests, cores * parts_per_core)
    if cores == 1 or len(stretches) < 2:
        forests = read_batch_forests(members, settings)
        return accumulate(forests, settings, theta, fisher_weights=members.fisher_weights)
    parts = [replace(members, forests=members.forests[stretch]) for stretch in stretches]
    work = partial(accumulate_batch, settings=settings, theta=theta)
    return _total(run_jobs_in_order(work, parts, min(cores, len(parts))), settings)


def read_batch_forests(members: Members, settings: Settings) -> Iterator[Forest]:
    """The members in their order. No other forest is converted, and no other file is opened."""
    rows = members.forests
    if settings.cross_exposure is None:
        yield from (forest for _, forest in _read(members, rows, settings))
        return
    for lot in cut_evenly(rows, math.ceil(len(rows) / _EXPOSURES_AT_ONCE)):
        forests = dict(_read(members, rows[lot], settings))
        yield from (forests[key] for key in rows[lot][["file", "place"]].tolist())


def _read(members: Members, rows: Array, settings: Settings) -> Iterator[tuple[tuple[int, int], Forest]]:
    """The forests of some rows, file by file, each under its (file, place)."""
    for number in np.unique(rows["file"]).tolist():
        file = Path(members.files[number])
        places = np.sort(rows["place"][rows["file"] == number]).tolist()
        has_changed = QmleError(f"{file}: it has changed since the run was planned; run again")
        if stamp_of(file) != members.stamps[number]:
            raise has_changed
        # What the reader counts is thrown away, since the index has counted it already.
        forests = read_forests(file, settings, Tally(), set(places))
        for place in places:
            if (forest := next(forests, None)) is None:
                raise has_changed
            yield (number, place), forest


def _total(parts: Iterator[Sums], settings: Settings) -> Sums:
    """The sum of the parts, with every forest's own terms if the settings keep them."""
    total = next(parts)
    terms = [total.terms]
    for sums in parts:
        total += sums
        terms.append(sums.terms)
    if not settings.keeps_terms:
        return total
    return replace(total, terms=ForestTerms.joined([part for part in terms if part], settings.bins.shape[1]))
