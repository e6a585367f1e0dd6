"""The key `paper` of the workflow's config. See config/README.md."""

import re
from typing import Any, Self

from pydantic import Field, model_validator

from qmle.config.config_keys import Keys, checked
from qmle.settings.section import Integer, Positive, Section

# These sets of mocks serve rules of their own, and no run.
_SETS_WITHOUT_A_RUN = ("forecast", "timing", "misreported_noise", "shared_noise")


class RunEntry(Section):
    mocks: str
    effects: Keys = Field(default_factory=dict)
    settings: Keys = Field(default_factory=dict)
    repeats: Integer = Field(default=1, ge=1, le=100)
    fiducial_from: str | None = None


class ForecastNoise(Section):
    sn1: Positive
    sn2: Positive
    sn4: Positive


class Paper(Section):
    note: str | None = None
    settings: Keys
    mocks: dict[str, Keys]
    runs: dict[str, RunEntry]
    together: tuple[tuple[str, ...], ...] = ()
    forecast_noise: ForecastNoise
    fft_chunks: Integer = Field(ge=1)
    batch_seconds: Positive

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name, run in self.runs.items():
            self._check_run(name, run)
        if unknown := {name for names in self.together for name in names} - self.runs.keys():
            raise ValueError(f"together: there is no run {min(unknown)}; the runs are {', '.join(self.runs)}")
        used = {*_SETS_WITHOUT_A_RUN, *(run.mocks for run in self.runs.values())}
        if unused := self.mocks.keys() - used:
            raise ValueError(f"mocks.{min(unused)} is used by no run; the sets are {', '.join(self.mocks)}")
        return self

    def _check_run(self, name: str, run: RunEntry) -> None:
        if not re.fullmatch(r"\w+", name, re.ASCII):
            raise ValueError(f"the run name {name!r} may hold only letters, digits and _")
        if run.mocks not in self.mocks:
            raise ValueError(f"runs.{name}.mocks must be one of {', '.join(self.mocks)}")
        if run.fiducial_from is None:
            return
        source = self.runs.get(run.fiducial_from)
        if source is None or source.fiducial_from is not None or source.repeats < run.repeats:
            raise ValueError(
                f"runs.{name}.fiducial_from must name a run with a fiducial of its own "
                "and at least as many repeats"
            )


class _AtItsKey(Section):
    """Makes messages name a key from the top of the config."""

    paper: Paper


def parse_paper(keys: Any) -> Paper:
    return checked(_AtItsKey, {"paper": keys}).paper
