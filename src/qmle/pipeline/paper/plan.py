"""From the paper's config to its runs, and to the work that they share."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from qmle.errors import QmleError
from qmle.mocks.survey import MockSurvey, parse_survey
from qmle.pipeline.paper.config import Paper, RunEntry
from qmle.pipeline.paper.runs import Cohort, MockRun
from qmle.pipeline.workflow.config_keys import changed, settings_at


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
                given_settings=settings,
                all_runs=self.runs,
                mocks=mocks.model_copy(update={"seed": mocks.seed + index}),
                batch_seconds=paper.batch_seconds,
                fiducial_from=entry.fiducial_from and _repeat_name(entry.fiducial_from, index),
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
