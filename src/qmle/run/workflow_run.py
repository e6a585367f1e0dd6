"""What the workflow's rules need to know of an estimate, whether it is the paper's or a survey's."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from qmle.digest import digest
from qmle.records.tally import Tally
from qmle.results.accumulation import accumulation_settings
from qmle.run.plan_file import Batch
from qmle.settings import Settings, parse_settings


class Run(ABC):
    """One estimate, cut into batches."""

    name: str
    batch_module: str
    """The module that accumulates the batches. An edit to it, or to what it imports, reruns them."""
    fiducial_from: str | None = None
    """The run to whose last iteration this one's fiducial is fitted."""
    has_a_plan_file = False
    """Whether the batches come from the checkpoint `plan`, and so are known only once that has run."""

    @property
    @abstractmethod
    def settings(self) -> Settings:
        """The settings as the config gives them."""

    @property
    @abstractmethod
    def batches(self) -> list[Batch]: ...

    @property
    @abstractmethod
    def recipe(self) -> dict[str, Any]:
        """What a job needs to find its forests and settings, in plain values. It changes when they do."""

    @property
    def cores_per_job(self) -> int:
        return 1

    @property
    def tally(self) -> Tally:
        """What was counted before the batches were cut."""
        return Tally()

    @property
    def batch_settings(self) -> Settings:
        """The settings that the batches are accumulated with, which lack those that act later."""
        return accumulation_settings(self.settings)

    @cached_property
    def batch_settings_json(self) -> str:
        """The part of the config's settings that reruns the batches when it changes."""
        return accumulation_settings(self.settings).model_dump_json()

    @cached_property
    def batch_settings_digest(self) -> str:
        return digest(self.batch_settings_json)

    def made_spectra(self, batch: int) -> list[str]:
        """The files that a rule must make for this batch, relative to the folder of the results."""
        return []

    def accumulated_by(self, iteration: int) -> "Run":
        """The run whose batches this one solves."""
        return self


def with_fitted_fiducial(settings: Settings, files: Sequence[str]) -> Settings:
    """The settings with the fiducial that the rule `fit_fiducial` wrote, if `files` holds its output."""
    if not files:
        return settings
    return parse_settings(dict(settings) | {"fiducial": json.loads(Path(files[0]).read_text())})
