"""What the shared rules' jobs do for a run of a survey. A recipe is `SurveyRun.recipe`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.records.sums import ForestTerms, Sums
from qmle.records.tally import Tally
from qmle.run.plan_file import Members, cut_evenly, read_members, read_plan, read_plan_settings
from qmle.settings import Settings
from qmle.units import Array

# In a long batch each core gets several parts, so that none waits long for another whose forests cost more
# than planned. But a part's sums take a moment to hand back, so parts are not cut shorter than this.
_MOST_PARTS_A_CORE = 4
_LEAST_SECONDS_A_PART = 60
# Exposures wait in memory for the rest of their quasar, so they are read in lots of about this many.
_EXPOSURES_AT_ONCE = 1000


def settings_of(recipe: Mapping[str, Any]) -> Settings:
    return read_plan_settings(Path(recipe["plan"]))


def tally_of(recipe: Mapping[str, Any]) -> Tally:
    """What was counted before the batches were cut."""
    return read_plan(Path(recipe["plan"])).tally


def accumulate_batch(
    recipe: Mapping[str, Any], batch: int, settings: Settings, theta: Array | None, cores: int
) -> Sums:
    """Each core reads its own forests. Their sums are added in the order of the batch."""
    from qmle.run.workers import run_jobs

    (members,) = read_members(Path(recipe["plan"]), [batch])
    parts_a_core = int(members.forests["seconds"].sum() / cores / _LEAST_SECONDS_A_PART)
    parts = cut_evenly(members.forests, cores * min(max(parts_a_core, 1), _MOST_PARTS_A_CORE))
    if cores == 1 or len(parts) < 2:
        return _accumulate(members, settings, theta)
    jobs = [(number, replace(members, forests=members.forests[part])) for number, part in enumerate(parts)]
    work = partial(_accumulate_part, settings=settings, theta=theta)
    return _total(_in_order(run_jobs(work, jobs, min(cores, len(parts)))), settings)


def _accumulate_part(job: tuple[int, Members], settings: Settings, theta: Array | None) -> tuple[int, Sums]:
    number, members = job
    return number, _accumulate(members, settings, theta)


def _accumulate(members: Members, settings: Settings, theta: Array | None) -> Sums:
    from qmle.run.accumulate import accumulate

    return accumulate(forests_of(members, settings), settings, theta)


def forests_of(members: Members, settings: Settings) -> Iterator[Forest]:
    """The members in their order. No other forest is converted, and no other file is opened."""
    rows = members.forests
    if settings.cross_exposure is None:
        yield from (forest for _, forest in _read(members, rows, settings))
        return
    for lot in cut_evenly(rows, math.ceil(len(rows) / _EXPOSURES_AT_ONCE)):
        forests = dict(_read(members, rows[lot], settings))
        yield from (forests[key] for key in rows[lot][["file", "place"]].tolist())


def _read(members: Members, rows: Array, settings: Settings) -> Iterator[tuple[tuple[int, int], Forest]]:
    """((file, place), forest), file by file."""
    from qmle.run.index import stamp_of
    from qmle.spectra.reading import read_forests

    for number in np.unique(rows["file"]).tolist():
        file = Path(members.files[number])
        places = np.sort(rows["place"][rows["file"] == number]).tolist()
        has_changed = QmleError(f"{file}: it has changed since the run was planned; run again")
        if stamp_of(file) != members.stamps[number]:
            raise has_changed
        # The index has counted what reading a file counts.
        forests = read_forests(file, settings, Tally(), set(places))
        for place in places:
            if (forest := next(forests, None)) is None:
                raise has_changed
            yield (number, place), forest


def _in_order(answers: Iterator[tuple[int, Sums]]) -> Iterator[Sums]:
    early: dict[int, Sums] = {}
    wanted = 0
    for number, sums in answers:
        early[number] = sums
        while wanted in early:
            yield early.pop(wanted)
            wanted += 1


def _total(parts: Iterator[Sums], settings: Settings) -> Sums:
    """The sum, with every forest's own terms if the parts have them."""
    total = next(parts)
    terms = [total.terms]
    for sums in parts:
        total += sums
        terms.append(sums.terms)
    if not settings.keeps_terms:
        return total
    return replace(total, terms=ForestTerms.joined([t for t in terms if t], settings.bins.shape[1]))
