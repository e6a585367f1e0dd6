"""The paper's runs: estimates on mocks, their batches, and the work that they share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from qmle.config.config_keys import changed_settings_at, settings_at
from qmle.digest import digest
from qmle.errors import QmleError
from qmle.mocks.blocks import Block, blocks
from qmle.mocks.delta_settings import MockSurvey, parse_survey
from qmle.paper.paper_config import Paper, RunEntry
from qmle.run.costs import forest_cost
from qmle.run.plan_file import Batch, even_starts
from qmle.run.resources import accumulation_megabytes
from qmle.run.workflow_run import Run
from qmle.settings import Settings
from qmle.units import Array

_MOCK_SECONDS_PER_PIXEL = {"desi_lite": 6e-8, "desi_like": 1e-7, "validation": 9e-7}
# Extraction adds these times for each pixel of a spectrum, and for each pixel of a block's geometries.
_EXTRACTED_SECONDS_PER_PIXEL = 2.5e-8
_EXTRACTED_SECONDS_PER_GEOMETRY_PIXEL = 3e-5
# Mocks of one geometry wait for each other in a buffer, and are copied once as they leave it.
_STACK_MEGABYTES = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockSeconds:
    """The CPU time of each block of mocks by the cost model. Each array has the shape (blocks,)."""

    mocks: Array
    """The time to make the spectra."""
    geometries: Array
    """The time of the estimator's work that does not depend on δ."""
    forests: Array
    """The time of the estimator's work on each forest's δ."""

    @property
    def total(self) -> Array:
        return self.mocks + self.geometries + self.forests


@dataclass(eq=False, kw_only=True)
class MockRun(Run):
    """An estimate on mocks, whose batches are ranges of the mocks' blocks."""

    batch_module = "qmle.paper.mock_jobs"

    name: str
    given_settings: Settings
    mocks: MockSurvey
    batch_seconds: float
    all_runs: Mapping[str, "MockRun"] = field(repr=False)
    fiducial_from: str | None = None
    cohort: "Cohort | None" = field(default=None, repr=False)

    @property
    def settings(self) -> Settings:
        return self.given_settings

    @property
    def recipe(self) -> dict[str, Any]:
        mocks = self.mocks.model_dump_json()
        return {"settings": self.batch_settings_json, "mocks": mocks, "blocks": self.members}

    def made_spectra(self, batch: int) -> list[str]:
        """Runs that iterate keep their mocks in files, which are named after the first that needs them."""
        if self.settings.iterations == 1:
            return []
        iterating = (run for run in self.all_runs.values() if run.settings.iterations > 1)
        first = next(run for run in iterating if run.mocks == self.mocks and run.members == self.members)
        return [f"mocks/{first.name}/batch{batch}.{suffix}" for suffix in ("mocks", "stand_ins")]

    @cached_property
    def blocks(self) -> list[Block]:
        return blocks(self.mocks)

    @cached_property
    def seconds(self) -> BlockSeconds:
        return _block_seconds(self.mocks, self.blocks, self.settings)

    @cached_property
    def members(self) -> list[tuple[int, int]]:
        """Each batch's first block, and the block after its last."""
        if self.cohort is None:
            starts = _batch_starts(self.seconds.total, self.batch_seconds)
        else:
            geometries = [block.geometry_key for block in self.blocks]
            starts = np.searchsorted(geometries, self.cohort.first_geometries).tolist()
        return list(pairwise([*starts, len(self.blocks)]))

    @cached_property
    def batches(self) -> list[Batch]:
        return [self._batch(number, start, stop) for number, (start, stop) in enumerate(self.members)]

    def _batch(self, number: int, start: int, stop: int) -> Batch:
        chosen = self.blocks[start:stop]
        forests = sum(block.count for block in chosen) * self.mocks.spectra_per_quasar
        longest = max(chosen or self.blocks, key=lambda block: block.pixels)
        work = forest_cost(longest.pixels, longest.length, self.settings).megabytes
        return Batch(
            digest=digest(self.mocks.model_dump_json(), number, start, stop),
            forests=forests,
            seconds=float(self.seconds.total[start:stop].sum()),
            megabytes=_STACK_MEGABYTES + accumulation_megabytes(self.settings, work, forests),
        )


@dataclass(eq=False)
class Cohort:
    """Runs whose first iteration is accumulated in the same jobs, on mocks that differ only in the seed.

    Runs with one seed share the making of their mocks. Runs with the same settings share all the work
    on a geometry that does not depend on δ.
    """

    runs: list[MockRun]

    @cached_property
    def first_geometries(self) -> list[int]:
        """The `geometry_key` at which each batch begins."""
        # Later iterations keep these batches, and each run takes those alone.
        iterating = [run for run in self.runs if run.settings.iterations > 1]
        seconds = Cohort(iterating[:1] or self.runs).seconds_by_geometry
        return _batch_starts(seconds, self.runs[0].batch_seconds)

    def seconds(self, batch: int) -> float:
        """The CPU time of the job that makes this batch for all the runs."""
        return float(np.add.reduceat(self.seconds_by_geometry, self.first_geometries)[batch])

    @cached_property
    def seconds_by_geometry(self) -> Array:
        """The CPU time for each `geometry_key`, with shared work counted once."""
        count = 1 + max(run.blocks[-1].geometry_key for run in self.runs)
        total = np.zeros(count)
        seeds, settings = set(), set()
        for run in self.runs:
            seconds = run.seconds.forests.copy()
            if run.mocks.seed not in seeds:
                seconds += run.seconds.mocks
            if run.batch_settings_json not in settings or not run.mocks.on_redshift_grid:
                seconds += run.seconds.geometries
            seeds.add(run.mocks.seed)
            settings.add(run.batch_settings_json)
            total += np.bincount([block.geometry_key for block in run.blocks], seconds, count)
        return total


class PaperPlan:
    """All that the paper's rules need to know."""

    def __init__(self, paper: Paper) -> None:
        self.config = paper
        self.settings = settings_at("paper.settings", paper.settings)
        self.mocks = {name: _mocks_at(f"paper.mocks.{name}", keys) for name, keys in paper.mocks.items()}
        self.runs: dict[str, MockRun] = {}
        for name, entry in paper.runs.items():
            self._add_repeats(name, entry)

        self.cohorts: list[Cohort] = []
        for names in paper.together:
            self._add_cohorts(repeat for name in names for repeat in self.repeats(name))
        # The first repeat stays apart, since some figures need it alone.
        for name in paper.runs:
            self._add_cohorts(self.repeats(name)[1:])

    def repeats(self, run: str) -> list[str]:
        """The names of a run and of its repeats with other seeds."""
        return [_repeat_name(run, index) for index in range(self.config.runs[run].repeats)]

    def _add_repeats(self, name: str, entry: RunEntry) -> None:
        paper = self.config
        settings = changed_settings_at(f"paper.runs.{name}.settings", paper.settings, entry.settings)
        mocks = _mocks_at(f"paper.runs.{name}.effects", paper.mocks[entry.mocks] | entry.effects)
        for index, repeat in enumerate(self.repeats(name)):
            if repeat in self.runs:
                raise QmleError(f"setting paper.runs: two runs would be named {repeat}; rename one")
            self.runs[repeat] = MockRun(
                name=repeat,
                given_settings=settings,
                all_runs=self.runs,
                mocks=mocks.model_copy(update={"seed": mocks.seed + index}),
                batch_seconds=paper.batch_seconds,
                fiducial_from=_repeat_name(entry.fiducial_from, index) if entry.fiducial_from else None,
            )

    def _add_cohorts(self, names: Iterable[str]) -> None:
        """Join those of the runs that can share work, and are in no cohort yet."""
        by_mocks = defaultdict(list)
        for run in (self.runs[name] for name in dict.fromkeys(names)):
            if run.settings.cross_exposure is None and run.fiducial_from is None and run.cohort is None:
                by_mocks[run.mocks.model_dump_json(exclude={"seed"})].append(run)
        for cohort in (Cohort(runs) for runs in by_mocks.values() if len(runs) > 1):
            self.cohorts.append(cohort)
            for run in cohort.runs:
                run.cohort = cohort


def _repeat_name(run: str, index: int) -> str:
    return f"{run}_{index + 1}" if index else run


def _mocks_at(where: str, keys: Mapping[str, Any]) -> MockSurvey:
    try:
        return parse_survey(keys)
    except QmleError as error:
        raise QmleError(f"{where}: {str(error).removeprefix('mocks: ')}") from None


def _block_seconds(mocks: MockSurvey, plan: list[Block], settings: Settings) -> BlockSeconds:
    cost_of = cache(lambda pixels, length: forest_cost(pixels, length, settings))
    costs = [cost_of(block.pixels, block.length) for block in plan]
    spectra = mocks.spectra_per_quasar
    counts = spectra * np.array([block.count for block in plan])
    # A block's first geometry may be the last block's.
    is_continued = np.diff([block.geometry_key for block in plan], prepend=-1) == 0
    new_geometries = spectra * (np.array([block.geometries for block in plan]) - is_continued)
    return BlockSeconds(
        mocks=counts * [_seconds_per_mock(mocks, block) for block in plan],
        geometries=new_geometries * [cost.geometry_seconds for cost in costs],
        forests=counts * [cost.delta_seconds for cost in costs],
    )


def _seconds_per_mock(mocks: MockSurvey, block: Block) -> float:
    """The CPU time to make one spectrum of a block."""
    per_pixel = _MOCK_SECONDS_PER_PIXEL[mocks.kind]
    if mocks.extracted:
        per_pixel += _EXTRACTED_SECONDS_PER_PIXEL
        per_pixel += _EXTRACTED_SECONDS_PER_GEOMETRY_PIXEL * block.geometries / block.count
    return block.pixels * per_pixel


def _batch_starts(seconds: Array, batch_seconds: float) -> list[int]:
    """Where each batch begins, if all are to cost the same, and none much more than `batch_seconds`."""
    return even_starts(seconds, math.ceil(seconds.sum() / batch_seconds)).tolist()
