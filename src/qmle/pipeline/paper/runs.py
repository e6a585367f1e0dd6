"""The paper's runs: estimates on mocks, each cut into batches of blocks."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.estimator.cost import forest_seconds, geometry_seconds
from qmle.mocks.plan import Block, blocks
from qmle.mocks.survey import MockSurvey, parse_survey
from qmle.pipeline.config_keys import changed, settings_at
from qmle.pipeline.paper.config import Paper, RunEntry
from qmle.pipeline.resources import accumulation_megabytes
from qmle.pipeline.runs import Batch, Run
from qmle.settings import Settings

_MOCK_SECONDS_A_PIXEL = {"desi_lite": 6e-8, "desi_like": 1e-7, "validation": 9e-7}
# Mocks of one geometry wait for each other in a buffer, and are copied once as they leave it.
_STACK_MEGABYTES = 200


class MockRun(Run):
    job_module = "qmle.pipeline.paper.jobs"

    def __init__(
        self,
        name: str,
        settings: Settings,
        mocks: MockSurvey,
        batch_seconds: float,
        fiducial_from: str | None,
    ) -> None:
        self.name = name
        self._settings = settings
        self.mocks = mocks
        self.batch_seconds = batch_seconds
        self.fiducial_from = fiducial_from

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def recipe(self) -> dict[str, Any]:
        return {
            "settings": self.batch_settings,
            "mocks": self.mocks.model_dump_json(),
            "blocks": self.members,
        }

    @cached_property
    def members(self) -> list[tuple[int, int]]:
        """Each batch's first block, and the block after its last. They cost about the same."""
        seconds = self._block_seconds
        count = math.ceil(seconds.sum() / self.batch_seconds)
        middles = np.cumsum(seconds) - seconds / 2
        _, starts = np.unique((count * middles / seconds.sum()).astype(int), return_index=True)
        return list(zip(starts.tolist(), [*starts[1:].tolist(), len(seconds)], strict=True))

    @cached_property
    def batches(self) -> list[Batch]:
        return [self._batch(start, stop) for start, stop in self.members]

    def _batch(self, start: int, stop: int) -> Batch:
        chosen = self._blocks[start:stop]
        forests = sum(block.count for block in chosen) * self.mocks.spectra_per_quasar
        pixels = max(block.pixels for block in chosen)
        return Batch(
            digest=digest(self.mocks.model_dump_json(), start, stop),
            forests=forests,
            seconds=float(self._block_seconds[start:stop].sum()),
            megabytes=_STACK_MEGABYTES + accumulation_megabytes(self.settings, pixels, forests),
        )

    @cached_property
    def _blocks(self) -> list[Block]:
        return blocks(self.mocks)

    @cached_property
    def _block_seconds(self) -> np.ndarray:
        seconds, last_geometry = [], None
        for block in self._blocks:
            new_geometries = block.geometries - (block.geometry_key == last_geometry)
            last_geometry = block.geometry_key
            each_forest = forest_seconds(block.pixels, self.settings)
            each_forest += block.pixels * _MOCK_SECONDS_A_PIXEL[self.mocks.kind]
            seconds.append(block.count * each_forest)
            if new_geometries:
                seconds[-1] += new_geometries * geometry_seconds(block.pixels, block.length, self.settings)
        return np.array(seconds) * self.mocks.spectra_per_quasar


class PaperPlan:
    """All that the paper's rules need to know."""

    def __init__(self, paper: Paper) -> None:
        self.config = paper
        self.settings = settings_at("paper.settings", paper.settings)
        self.mocks = {name: _mocks_at(f"paper.mocks.{name}", keys) for name, keys in paper.mocks.items()}
        self.runs: dict[str, MockRun] = {}
        for name, entry in paper.runs.items():
            self._add_repeats(name, entry)

    def repeats(self, run: str) -> list[str]:
        return [_repeat_name(run, index) for index in range(self.config.runs[run].repeats)]

    def _add_repeats(self, name: str, entry: RunEntry) -> None:
        paper = self.config
        settings = settings_at(f"paper.runs.{name}.settings", changed(paper.settings, entry.settings))
        mocks = _mocks_at(f"paper.runs.{name}.effects", paper.mocks[entry.mocks] | entry.effects)
        for index, repeat in enumerate(self.repeats(name)):
            if repeat in self.runs:
                raise QmleError(f"setting paper.runs: two runs would be named {repeat}; rename one")
            self.runs[repeat] = MockRun(
                name=repeat,
                settings=settings,
                mocks=mocks.model_copy(update={"seed": mocks.seed + index}),
                batch_seconds=paper.batch_seconds,
                fiducial_from=entry.fiducial_from and _repeat_name(entry.fiducial_from, index),
            )


def _repeat_name(run: str, index: int) -> str:
    return f"{run}_{index + 1}" if index else run


def _mocks_at(where: str, keys: Mapping[str, Any]) -> MockSurvey:
    try:
        return parse_survey(keys)
    except QmleError as error:
        raise QmleError(f"{where}: {str(error).removeprefix('mocks: ')}") from None
