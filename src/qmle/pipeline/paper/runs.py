"""The paper's runs: estimates on mocks, each cut into batches of blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from qmle.digest import digest
from qmle.mocks.plan import Block, blocks
from qmle.mocks.survey import MockSurvey
from qmle.pipeline.paper.costs import BlockSeconds, batch_starts, block_seconds
from qmle.pipeline.workflow.resources import accumulation_megabytes, work_megabytes
from qmle.pipeline.workflow.runs import Batch, Run
from qmle.settings import Settings

# Mocks of one geometry wait for each other in a buffer, and are copied once as they leave it.
_STACK_MEGABYTES = 200


@dataclass(eq=False, kw_only=True)
class MockRun(Run):
    job_module = "qmle.pipeline.paper.jobs"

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
        return {"settings": self.batch_settings, "mocks": mocks, "blocks": self.members}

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
        return block_seconds(self.mocks, self.blocks, self.settings)

    @cached_property
    def members(self) -> list[tuple[int, int]]:
        """Each batch's first block, and the block after its last."""
        if self.cohort is None:
            starts = batch_starts(self.seconds.total, self.batch_seconds)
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
        work = work_megabytes(longest.pixels, longest.length, self.settings)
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
        return batch_starts(seconds, self.runs[0].batch_seconds)

    def seconds(self, batch: int) -> float:
        return float(np.add.reduceat(self.seconds_by_geometry, self.first_geometries)[batch])

    @cached_property
    def seconds_by_geometry(self) -> np.ndarray:
        count = 1 + max(run.blocks[-1].geometry_key for run in self.runs)
        total = np.zeros(count)
        seeds, settings = set(), set()
        for run in self.runs:
            seconds = run.seconds.forests.copy()
            if run.mocks.seed not in seeds:
                seconds += run.seconds.mocks
            if run.batch_settings not in settings or not run.mocks.on_redshift_grid:
                seconds += run.seconds.geometries
            seeds.add(run.mocks.seed)
            settings.add(run.batch_settings)
            total += np.bincount([block.geometry_key for block in run.blocks], seconds, count)
        return total
