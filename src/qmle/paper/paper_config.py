"""The key `paper` of the workflow's config. See docs/reference/config.md."""

import re
from typing import Any, Self

from pydantic import Field, model_validator

from qmle.config.config_keys import Keys, checked
from qmle.settings.section import Integer, Positive, Section

# These sets of mocks serve rules of their own, and no run.
_SETS_WITHOUT_A_RUN = ("forecast", "timing", "misreported_noise", "shared_noise")


class RunEntry(Section):
    """One estimate on one set of mocks.

    A run that you add has the target `results/<name>/estimates/<run>/power.fits`.
    """

    mocks: str
    """The name of the run's set of mocks, from `paper.mocks`."""
    effects: Keys = Field(default_factory=dict)
    """The settings of the mocks that differ from the set's, such as `masks`. A key replaces the whole of the
    set's.
    """
    settings: Keys = Field(default_factory=dict)
    """The settings that differ from `paper.settings`. A key replaces the whole of the inherited one, except
    that `cuts`, `input` and `masks` keep the inner keys that you do not give.
    """
    repeats: Integer = Field(default=1, ge=1, le=100)
    """How many independent surveys to make and estimate. Repeat n adds n − 1 to the mocks' seed. From the
    second on, the repeats are named `<run>_2`, `<run>_3` and so on, and share their jobs as under
    `paper.together`.
    """
    fiducial_from: str | None = None
    """The name of another run. This run's fiducial power is then fitted to that run's last iteration. The
    other run needs a fiducial of its own, and at least as many repeats.
    """


class ForecastNoise(Section):
    """The standard deviation of the noise in a pixel's flux, for each forecast of the paper's
    Tables 2 and 3.
    """

    sn1: Positive
    """The noise of the forecast for a signal-to-noise ratio of 1."""
    sn2: Positive
    """The noise of the forecast for a signal-to-noise ratio of 2."""
    sn4: Positive
    """The noise of the forecast for a signal-to-noise ratio of 4."""


class Paper(Section):
    """The mocks and the estimates from which the paper's figures and tables are made.

    See docs/tutorials/paper.md.
    """

    note: str | None = None
    """A line of text that is printed on every figure and table."""
    settings: Keys
    """The settings from which every run starts."""
    mocks: dict[str, Keys]
    """The sets of mocks, by name. Four sets have uses of their own: `forecast` serves Tables 2 and 3,
    `timing` serves Figure 3, and `misreported_noise` and `shared_noise` serve the target `cross_exposure`.
    Every other set must be used by a run.
    """
    runs: dict[str, RunEntry]
    """The estimates to make, by name. A name may hold letters, digits and `_`."""
    together: tuple[tuple[str, ...], ...] = ()
    """Lists of runs that share their jobs, which saves time and changes no result. The runs of one list make
    each set of mocks once. Those with equal settings also do the work that does not depend on δ once. They
    are therefore always made, and remade, together. Runs that iterate share only their first iteration's
    jobs. After that they share files of mocks, which are deleted at the end.
    """
    forecast_noise: ForecastNoise
    """The noise of the three forecasts."""
    fft_chunks: Integer = Field(ge=1)
    """The number of parts into which the FFT estimator, with which qmle is compared, cuts each forest."""
    batch_seconds: Positive
    """The CPU time in seconds that one job should take. It changes no result."""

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
