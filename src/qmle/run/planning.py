"""From a survey's index to its batches: drop the copies, keep exposures together, and cut by cost.

Finished batches whose forests have not changed keep their numbers, so a changed file reruns little else.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.preparation.census import Census
from qmle.run.costs import costs_of
from qmle.run.index import Index, fingerprints
from qmle.run.plan_file import MEMBER, Members, cut_evenly, read_members, read_plan, write_plan
from qmle.run.resources import accumulation_megabytes
from qmle.run.workflow_run import Batch
from qmle.settings import Settings
from qmle.units import Array


@dataclass(frozen=True, kw_only=True)
class BatchSize:
    seconds: float
    """A job's wall time by the cost model."""
    cores: int
    most_files: int | None = None


def plan_run(
    path: Path, index: Index, settings: Settings, size: BatchSize, is_finished: Callable[[int], bool]
) -> list[Batch]:
    """Replace the plan at `path`. `is_finished` tells whether a batch of the old one has been accumulated."""
    forests = _Forests(index, settings, size.cores)
    settings_json = settings.model_dump_json()
    kept: dict[int, Array] = {}
    for number, old_digest, members in _finished_batches(path, digest(settings_json), is_finished):
        rows = forests.rows_of(members)
        if rows is not None and forests.digest_of(rows) == old_digest:
            kept[number] = rows

    is_free = np.ones(len(forests.members), bool)
    for rows in kept.values():
        is_free[rows] = False
    new = list(_cut(forests.members, np.flatnonzero(is_free), size))

    # The solve needs the numbers 0, 1, 2 ... If batches have gone, the last ones move into the gaps.
    count = len(kept) + len(new)
    unnumbered = iter([*new, *(rows for number, rows in kept.items() if number >= count)])
    ordered = [kept[number] if number in kept else next(unnumbered) for number in range(count)]
    # Without forests there is still one batch, so that the solve can say what became of them.
    batches = [forests.batch_of(rows) for rows in ordered or [np.zeros(0, int)]]
    write_plan(path, batches, forests.tally, settings_json)
    return [batch for batch, _ in batches]


class _Forests:
    """The forests that a run uses, in the order in which it uses them. A row is a place in that order."""

    def __init__(self, index: Index, settings: Settings, cores: int) -> None:
        self._files, self._settings, self._cores = index.files, settings, cores
        every = np.concatenate([file.forests for file in index.files])
        counts = [len(file.forests) for file in index.files]
        self._file_numbers = {file.name: number for number, file in enumerate(index.files)}
        self._file_starts = np.r_[0, np.cumsum(counts)]

        census = Census(settings)
        used = np.flatnonzero([census.admit(fingerprint) for fingerprint in fingerprints(every)])
        self.tally = sum((file.tally for file in index.files), index.tally) + census.tally()

        groups = _groups(every["fingerprint"]["id"][used], settings)
        order = np.argsort(groups, kind="stable")
        used = used[order]
        self._indexed = every[used]
        self._row_of_forest = np.full(len(every), -1)
        self._row_of_forest[used] = np.arange(len(used))

        self.members = np.zeros(len(used), MEMBER)
        self.members["file"] = np.repeat(np.arange(len(counts)), counts)[used]
        self.members["place"] = used - self._file_starts[self.members["file"]]
        self.members["group"] = groups[order]
        self._costs = costs_of(self._indexed, settings)
        self.members["seconds"] = self._costs["seconds"]
        self._group_sizes = np.bincount(groups)

    def rows_of(self, members: Members) -> Array | None:
        """Where an earlier batch's forests are now. None if one has gone, or a quasar has gained others."""
        if not len(members.forests) or not self._file_numbers.keys() >= set(members.files):
            return None
        files = np.array([self._file_numbers[name] for name in members.files])[members.forests["file"]]
        positions = self._file_starts[files] + members.forests["place"]
        if (positions >= self._file_starts[files + 1]).any():
            return None
        rows = np.sort(self._row_of_forest[positions])
        if rows[0] < 0 or self._group_sizes[np.unique(self.members["group"][rows])].sum() != len(rows):
            return None
        return rows

    def digest_of(self, rows: Array) -> str:
        members = self.members[rows]
        names = [self._files[number].name for number in np.unique(members["file"])]
        return digest(names, members["place"], self._indexed["content"][rows])

    def batch_of(self, rows: Array) -> tuple[Batch, Members]:
        forests = self.members[rows]
        numbers, forests["file"] = np.unique(forests["file"], return_inverse=True)
        files = [self._files[number] for number in numbers]
        work = float(self._costs["megabytes"][rows].max(initial=0))
        batch = Batch(
            digest=self.digest_of(rows),
            forests=len(rows),
            seconds=float(forests["seconds"].sum()),
            megabytes=accumulation_megabytes(self._settings, work, len(rows) / self._cores),
        )
        names, stamps = [file.name for file in files], [file.stamp for file in files]
        return batch, Members(files=names, stamps=stamps, forests=forests)


def _finished_batches(
    path: Path, settings_digest: str, is_finished: Callable[[int], bool]
) -> list[tuple[int, str, Members]]:
    """(number, digest, members) from the last plan, if it can be read and had the same settings."""
    with suppress(QmleError):
        plan = read_plan(path)
        if plan.settings_digest == settings_digest:
            numbers = [number for number in range(len(plan.batches)) if is_finished(number)]
            digests = [plan.batches[number].digest for number in numbers]
            return list(zip(numbers, digests, read_members(path, numbers), strict=True))
    return []


def _cut(members: Array, rows: Array, size: BatchSize) -> Iterator[Array]:
    """The rows as batches of equal cost."""
    for stretch in _stretches_of_files(members, rows, size.most_files):
        count = math.ceil(members["seconds"][stretch].sum() / (size.seconds * size.cores))
        for part in cut_evenly(members[stretch], count):
            yield stretch[part]


def _stretches_of_files(members: Array, rows: Array, most_files: int | None) -> list[Array]:
    """The rows, cut after every so many files. A quasar counts with the file of its first exposure."""
    if most_files is None or not len(rows):
        return [rows]
    _, first, group = np.unique(members["group"][rows], return_index=True, return_inverse=True)
    _, nth_file = np.unique(members["file"][rows][first][group], return_inverse=True)
    return np.split(rows, np.flatnonzero(np.diff(nth_file // most_files)) + 1)


def _groups(ids: Array, settings: Settings) -> Array:
    """A forest is a group of its own, but under `cross_exposure` it joins its quasar's first exposure."""
    if settings.cross_exposure is None:
        return np.arange(len(ids))
    _, first, quasar = np.unique(ids, return_index=True, return_inverse=True)
    return first[quasar]
