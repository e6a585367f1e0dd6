"""The estimates that the workflow makes, each cut into batches."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.estimator.cost import forest_seconds, geometry_seconds
from qmle.mocks.plan import Block, blocks
from qmle.mocks.survey import MockSurvey
from qmle.settings import Settings
from qmle.sums import Tally

_MOST_BATCH_BYTES = 10**9
_MOCK_SECONDS_A_PIXEL = {"desi_lite": 6e-8, "desi_like": 1e-7, "validation": 9e-7}
# A survey's files are not opened to plan it. These describe a typical forest in them.
_FOREST_BYTES, _FOREST_PIXELS, _FOREST_KMS = 20_000, 700, 35_000.0


@dataclass(frozen=True, kw_only=True)
class Batch:
    members: list[int] | list[str]
    """Indices of mock blocks, or a survey's files."""
    digest: str
    """Marks the batch's accumulation files."""
    forests: int
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Run(ABC):
    name: str
    settings: Settings
    fiducial_from: str | None = None
    """The run to whose last iteration this one's fiducial is fitted."""

    @property
    @abstractmethod
    def batches(self) -> list[Batch]: ...

    @property
    def notes(self) -> dict[str, int]:
        """What was left out in finding the spectra, for the summary."""
        return {}

    def megabytes(self, forests: int) -> int:
        """Memory enough to accumulate, solve or resample a batch of so many forests."""
        settings, size = self.settings, self.settings.bins.size
        matrices = 8 * size**2 * (10 + 8 * (settings.window_subdivisions or 0))
        resampling = 64 * size * settings.bootstrap.realizations
        terms = 64 * settings.bins.shape[1] * forests if settings.bootstrap.realizations else 0
        return math.ceil(
            (4000 if settings.fisher == "exact" else 1200) + (matrices + resampling + terms) / 1e6
        )


@dataclass(frozen=True, kw_only=True)
class MockRun(Run):
    mocks: MockSurvey
    batch_seconds: float

    @cached_property
    def batches(self) -> list[Batch]:
        """Runs of blocks that cost about the same. Neighbours share geometry, so they stay together."""
        plan = blocks(self.mocks)
        seconds = np.array(
            [self._seconds(block, before) for block, before in zip(plan, [None, *plan], strict=False)]
        )
        size = sum(4 * block.count * block.pixels for block in plan)
        count = math.ceil(max(seconds.sum() / self.batch_seconds, size / _MOST_BATCH_BYTES))
        place = (count * (np.cumsum(seconds) - seconds / 2) / seconds.sum()).astype(int)
        groups = [np.flatnonzero(place == number).tolist() for number in np.unique(place)]
        return [
            Batch(
                members=group,
                digest=digest(self.mocks.model_dump_json(), group),
                forests=sum(plan[index].count for index in group),
                seconds=float(seconds[group].sum()),
            )
            for group in groups
        ]

    def _seconds(self, block: Block, before: Block | None) -> float:
        continues = before is not None and before.geometry_key == block.geometry_key
        shared = (block.geometries - continues) * geometry_seconds(block.pixels, block.length, self.settings)
        each = (
            forest_seconds(block.pixels, self.settings)
            + block.pixels * _MOCK_SECONDS_A_PIXEL[self.mocks.kind]
        )
        return shared + block.count * each


@dataclass(frozen=True, kw_only=True)
class SurveyRun(Run):
    paths: tuple[str, ...]
    files_per_batch: int

    @property
    def notes(self) -> dict[str, int]:
        return dict(self._found[1].notes)

    @cached_property
    def _found(self) -> tuple[list[Path], Tally]:
        """The files to read, and what was passed over."""
        from qmle.io.spectra import find_files

        tally = Tally()
        files = find_files([Path(path).expanduser() for path in self.paths], tally)
        for file in files:
            if variable := re.search(r"<[a-z]\w*>|\{.*\}", str(file)):
                raise QmleError(f"{file}: Snakemake takes {variable[0]} for a variable; rename or link it")
        return files, tally

    @cached_property
    def batches(self) -> list[Batch]:
        """Cut by count, so that a file which changes its size disturbs no other batch."""
        from qmle.io.spectra import on_disk

        files, batches = self._found[0], []
        each = geometry_seconds(_FOREST_PIXELS, _FOREST_KMS, self.settings)
        for start in range(0, len(files), self.files_per_batch):
            group = files[start : start + self.files_per_batch]
            forests = math.ceil(sum(on_disk(file).stat().st_size for file in group) / _FOREST_BYTES)
            names = [str(file) for file in group]
            batches.append(
                Batch(members=names, digest=digest(names), forests=forests, seconds=forests * each)
            )
        return batches
