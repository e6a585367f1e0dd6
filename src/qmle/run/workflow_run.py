"""What the shared rules need to know of an estimate, whether it is the paper's or a survey's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qmle.digest import digest
from qmle.results.accumulation import accumulation_settings
from qmle.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The work of one job."""

    digest: str
    """Stands for its spectra, and marks its accumulation files."""
    forests: int
    seconds: float
    """Its CPU time by the cost model."""
    megabytes: float
    """The memory of each process that accumulates it."""


class Run(ABC):
    """One estimate, cut into batches."""

    name: str
    job_module: str
    """The module whose `settings_of`, `accumulate_batch` and `tally_of` serve this run's jobs."""
    fiducial_from: str | None = None
    """The run to whose last iteration this one's fiducial is fitted."""
    has_a_plan_file = False
    """If so, `batches` and `recipe` can be asked for only after the checkpoint `plan`."""

    @property
    def cores_per_job(self) -> int:
        return 1

    @property
    def tally_digest(self) -> str:
        """Stands for what was counted before the batches were cut, which the solve adds."""
        return ""

    @property
    @abstractmethod
    def settings(self) -> Settings: ...

    @property
    @abstractmethod
    def batches(self) -> list[Batch]: ...

    @property
    @abstractmethod
    def recipe(self) -> dict[str, Any]:
        """What `job_module` needs, in plain values. It changes whenever the batches' settings do."""

    def made_spectra(self, batch: int) -> list[str]:
        """The files that a rule must make for this batch, from the folder of the results."""
        return []

    def accumulated_by(self, iteration: int) -> "Run":
        """The run whose batches this one solves."""
        return self

    @cached_property
    def batch_settings(self) -> str:
        """As JSON, without the settings that act later, so that changing those reruns no batch."""
        return accumulation_settings(self.settings).model_dump_json()

    @cached_property
    def batch_settings_digest(self) -> str:
        return digest(self.batch_settings)
