"""From a survey's index to its batches: drop the copies, keep exposures together, and cut by cost.

This is also how a run resumes. A batch of the last plan whose forests have not changed keeps its number
and its digest, so its accumulation file stays good.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.preparation.census import Census
from qmle.records.breakdown import check_group_count
from qmle.results.accumulation import accumulation_settings
from qmle.run import costs
from qmle.run.fisher_sample import fisher_weights
from qmle.run.index import Index, fingerprints, with_best_spectra
from qmle.run.plan_file import MEMBER_ROW, Batch, Members, cut_evenly, read_members, read_plan, write_plan
from qmle.run.resources import accumulation_megabytes
from qmle.settings import Settings
from qmle.spectra.quasar_facts import catalogue_size
from qmle.units import Array

# Forests whose sizes agree to this share are given one cost, which saves most calls of the cost model.
_SIZE_STEP = 0.05
# Forests of one geometry go to the same batch if they lie in one run of this many. A longer reach would
# scatter each batch over many files.
_GEOMETRY_REACH = 4096
# Without a given length, a run is cut into enough batches to fill a large node, and into more where they
# would otherwise lose over this much work to a kill.
_ENOUGH_BATCHES = 128
_LONGEST_SECONDS = 40.0
# But no batch is shorter than this, or spends more than this share of its time on opening and storing.
_SHORTEST_SECONDS = 0.4
_MOST_OVERHEAD = 0.03


@dataclass(frozen=True, kw_only=True)
class BatchSize:
    """How large batches should be. The default suits one machine, and does not depend on its cores."""

    seconds: float | None = None
    """A job's wall time by the cost model."""
    cores: int = 1
    """How many cores work on each batch."""
    most_files: int | None = None


def plan_run(
    path: Path, index: Index, settings: Settings, size: BatchSize, is_kept: Callable[[int], bool]
) -> list[Batch]:
    """Replace the plan at `path`, and return its batches.

    `is_kept` tells by its number whether a batch of the last plan should stay as it is, if it can.
    """
    settings = accumulation_settings(settings)
    settings_json = settings.model_dump_json()
    used_forests = _UsedForests(with_best_spectra(index), settings)
    kept: dict[int, Array] = {}
    for number, old_digest, members in _earlier_batches(path, digest(settings_json), is_kept):
        rows = used_forests.rows_of(members)
        if rows is not None and used_forests.digest_of(rows) == old_digest:
            kept[number] = rows

    is_free = np.ones(len(used_forests.members), bool)
    for rows in kept.values():
        is_free[rows] = False
    new = list(used_forests.cut(np.flatnonzero(is_free), size))

    # The solve needs the numbers 0, 1, 2 ... If batches have gone, the last ones move into the gaps.
    count = len(kept) + len(new)
    unnumbered = iter([*new, *(rows for number, rows in kept.items() if number >= count)])
    ordered = [kept[number] if number in kept else next(unnumbered) for number in range(count)]
    # Without forests there is still one batch, so that the solve can say what became of them.
    batches = [used_forests.batch_of(rows, size.cores) for rows in ordered or [np.zeros(0, int)]]
    write_plan(path, batches, used_forests.tally, settings_json)
    return [batch for batch, _ in batches]


class _UsedForests:
    """The forests that a run uses, in the order in which it reads them. A row is a place in that order."""

    def __init__(self, index: Index, settings: Settings) -> None:
        self._settings = settings
        self._files = index.files
        self._file_numbers = {file.name: number for number, file in enumerate(index.files)}
        counts = np.array([len(file.forests) for file in index.files], int)
        self._file_starts = np.r_[0, np.cumsum(counts)]
        every = index.forests
        check_group_count({group for file in index.files for group in file.split_groups}, settings.bins.size)

        census = Census(settings)
        used = np.flatnonzero([census.admit(fingerprint) for fingerprint in fingerprints(every)])
        self.tally = index.tally + census.tally() + catalogue_size(settings)
        for file in index.files:
            self.tally.absorb(file.tally)

        bundles = _bundles(every["fingerprint"]["id"][used], settings)
        order = np.argsort(bundles, kind="stable")
        used = used[order]
        self._bundle_sizes = np.bincount(bundles)
        self._indexed = every[used]
        self._row_of_forest = np.full(len(every), -1)
        self._row_of_forest[used] = np.arange(len(used))

        self._first_alike = _first_of_same_geometry(self._indexed["geometry"], settings)
        pays_for_geometry = self._first_alike == np.arange(len(used))
        geometry_seconds, delta_seconds, self._megabytes = _costs(self._indexed, settings)

        self.members = np.zeros(len(used), MEMBER_ROW)
        self.members["file"] = np.repeat(np.arange(len(counts)), counts)[used]
        self.members["place"] = used - self._file_starts[self.members["file"]]
        self.members["bundle"] = bundles[order]
        self.members["id"] = self._indexed["fingerprint"]["id"]
        traits = index.sampling_traits[used]
        self.members["fisher_weight"] = fisher_weights(self.members["id"], traits, settings)
        own_seconds = costs.SECONDS_TO_READ_FOREST + delta_seconds
        self.members["seconds"] = own_seconds + np.where(pays_for_geometry, geometry_seconds, 0)

    def cut(self, rows: Array, size: BatchSize) -> Iterator[Array]:
        """Cut some of the rows into batches of equal cost."""
        for stretch in _stretches_of_files(self.members, rows, size.most_files):
            by_geometry = stretch[np.argsort(self._first_alike[stretch], kind="stable")]
            members = self.members[by_geometry]
            for part in cut_evenly(members, self._batch_count(members["seconds"].sum(), size)):
                yield np.sort(by_geometry[part])

    def _batch_count(self, seconds: float, size: BatchSize) -> int:
        if size.seconds is not None:
            return math.ceil(seconds / (size.seconds * size.cores))
        largest_file = max((len(file.forests) for file in self._files if file.name), default=0)
        opening = costs.SECONDS_TO_PASS_FOREST * largest_file
        storing = costs.SECONDS_TO_STORE_ELEMENT * self._settings.bins.size**2
        most = max(seconds / max(_SHORTEST_SECONDS, (opening + storing) / _MOST_OVERHEAD), 1)
        if most < _ENOUGH_BATCHES:
            # A power of two keeps the usual numbers of cores busy to the end.
            return int(2 ** math.floor(math.log2(most)))
        return int(min(most, max(_ENOUGH_BATCHES, seconds / _LONGEST_SECONDS)))

    def rows_of(self, members: Members) -> Array | None:
        """Where an earlier batch's forests are now. None if one has gone, or a quasar has gained others."""
        if not len(members.forests) or not self._file_numbers.keys() >= set(members.files):
            return None
        files = np.array([self._file_numbers[name] for name in members.files])[members.forests["file"]]
        positions = self._file_starts[files] + members.forests["place"]
        if (positions >= self._file_starts[files + 1]).any():
            return None
        rows = np.sort(self._row_of_forest[positions])
        if rows[0] < 0:
            return None
        bundles = np.unique(self.members["bundle"][rows])
        return rows if self._bundle_sizes[bundles].sum() == len(rows) else None

    def digest_of(self, rows: Array) -> str:
        members = self.members[rows]
        names = [self._files[number].name for number in np.unique(members["file"])]
        return digest(names, members["place"], self._indexed["content"][rows], members["fisher_weight"])

    def batch_of(self, rows: Array, cores: int) -> tuple[Batch, Members]:
        forests = self.members[rows]
        file_numbers, forests["file"] = np.unique(forests["file"], return_inverse=True)
        files = [self._files[number] for number in file_numbers]
        work_megabytes = float(self._megabytes[rows].max(initial=0))
        batch = Batch(
            digest=self.digest_of(rows),
            forests=len(rows),
            seconds=float(forests["seconds"].sum()),
            megabytes=accumulation_megabytes(self._settings, work_megabytes, len(rows) / cores),
        )
        names, stamps = [file.name for file in files], [file.stamp for file in files]
        return batch, Members(files=names, stamps=stamps, forests=forests)


def _earlier_batches(
    path: Path, settings_digest: str, is_kept: Callable[[int], bool]
) -> list[tuple[int, str, Members]]:
    """The number, digest and members of the last plan's kept batches, if it had the same settings."""
    with suppress(QmleError):
        plan = read_plan(path)
        if plan.settings_digest == settings_digest:
            numbers = [number for number in range(len(plan.batches)) if is_kept(number)]
            digests = [plan.batches[number].digest for number in numbers]
            return list(zip(numbers, digests, read_members(path, numbers), strict=True))
    return []


def _bundles(ids: Array, settings: Settings) -> Array:
    """A forest is a bundle of its own, but under `cross_exposure` it joins its quasar's first exposure."""
    if settings.cross_exposure is None:
        return np.arange(len(ids))
    return _first_equal(ids)


def _first_of_same_geometry(geometries: Array, settings: Settings) -> Array:
    """For each row, the first nearby row with the same geometry, whose work it shares."""
    first = np.arange(len(geometries))
    # Exposures must stay beside the others of their quasar.
    if settings.cross_exposure is None:
        for start in range(0, len(geometries), _GEOMETRY_REACH):
            nearby = slice(start, start + _GEOMETRY_REACH)
            first[nearby] = start + _first_equal(geometries[nearby])
    return first


def _first_equal(values: Array) -> Array:
    """For each value, the place at which it first occurs."""
    _, first, which = np.unique(values, return_index=True, return_inverse=True)
    return first[which]


def _costs(rows: Array, settings: Settings) -> Array:
    """The fields of `ForestCost` for each `FOREST_ROW`, shape (3, rows)."""

    def in_steps(sizes: Array) -> list[int]:
        return np.rint(np.log(np.maximum(sizes, 1)) / _SIZE_STEP).astype(int).tolist()

    @cache
    def cost(pixel_steps: int, length_steps: int) -> tuple[float, ...]:
        pixels, length = math.exp(_SIZE_STEP * pixel_steps), math.exp(_SIZE_STEP * length_steps)
        return astuple(costs.forest_cost(round(pixels), length, settings))

    each = list(map(cost, in_steps(rows["pixels"]), in_steps(rows["length"])))
    return np.reshape(each, (-1, 3)).T


def _stretches_of_files(members: Array, rows: Array, most_files: int | None) -> list[Array]:
    """The rows, cut after every `most_files` files. A bundle counts with the file of its first forest."""
    if most_files is None or not len(rows):
        return [rows]
    files = members["file"][rows][_first_equal(members["bundle"][rows])]
    _, nth_file = np.unique(files, return_inverse=True)
    return np.split(rows, np.flatnonzero(np.diff(nth_file // most_files)) + 1)
