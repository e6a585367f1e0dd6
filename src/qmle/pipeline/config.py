"""The workflow's config, checked and turned into runs. See config/README.md."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import yaml
from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from qmle.errors import QmleError
from qmle.io.config.settings_file import load_settings, read_settings, settings_to_yaml
from qmle.mocks.survey import MockSurvey, parse_survey
from qmle.pipeline.runs import MockRun, Run, SurveyRun
from qmle.settings import Settings
from qmle.settings.messages import describe
from qmle.settings.section import Section
from qmle.settings.values import Integer, Positive, is_null

Keys = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if is_null(value) else value)]
# One path needs no brackets. A comma in it is part of its name.
Paths = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [str(p) for p in (value if isinstance(value, list) else [value])]),
]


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
    forecast_noise: ForecastNoise
    fft_chunks: Integer = Field(ge=1)
    batch_seconds: Positive

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name, run in self.runs.items():
            if not re.fullmatch(r"\w+", name, re.ASCII):
                raise ValueError(f"the run name {name!r} may hold only letters, digits and _")
            if run.mocks not in self.mocks:
                raise ValueError(f"runs.{name}.mocks must be one of {', '.join(self.mocks)}")
            if run.fiducial_from is not None:
                source = self.runs.get(run.fiducial_from)
                if source is None or source.fiducial_from is not None or source.repeats < run.repeats:
                    raise ValueError(
                        f"runs.{name}.fiducial_from must name a run with a fiducial of its own "
                        "and at least as many repeats"
                    )
        for name in self.mocks.keys() - {"forecast", "timing", *(run.mocks for run in self.runs.values())}:
            raise ValueError(f"mocks.{name} is used by no run; the sets are {', '.join(self.mocks)}")
        return self


class Sideband(Section):
    files: Paths = Field(min_length=1)
    settings: Keys = Field(default_factory=dict)


class Survey(Section):
    files: Paths = Field(min_length=1)
    settings: Any = None
    sideband: Sideband | None = None
    files_per_batch: Integer = Field(default=20, ge=1)


class _Config(Section):
    name: Annotated[str, BeforeValidator(str)]
    paper: Paper
    survey: Survey | None = None

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        # Snakemake would take {x} for a wildcard, and <x> for a path variable.
        if (
            name.strip(". ") == ""
            or name != name.strip()
            or not name.isprintable()
            or set(name) & set("/\\{}<>")
        ):
            raise ValueError(
                "must be one folder's name, without slashes, braces, < and >, or spaces at its ends"
            )
        return name


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that the rules need to know."""

    name: str
    paper: Paper
    settings: Settings
    """The paper's own, before any run changes them."""
    mocks: dict[str, MockSurvey]
    runs: dict[str, Run]
    has_survey: bool

    def repeats(self, run: str) -> list[str]:
        return [_repeat_name(run, index) for index in range(self.paper.runs[run].repeats)]


def make_plan(config: Mapping[str, Any]) -> Plan:
    """A fault raises `QmleError`, which names the key. Relative paths start from the working folder."""
    for key in config.keys() & Settings.model_fields.keys():
        raise QmleError(f"setting {key} belongs under `paper: settings:` or `survey: settings:`")
    try:
        checked = _Config.model_validate(config)
    except ValidationError as error:
        raise QmleError(describe(error, _Config)) from None
    paper = checked.paper
    settings = _settings("paper.settings", paper.settings)
    mocks = {name: _mocks(f"paper.mocks.{name}", keys) for name, keys in paper.mocks.items()}
    runs: dict[str, Run] = {}
    for run in [*_mock_runs(paper), *_survey_runs(checked.survey)]:
        if runs.setdefault(run.name, run) is not run:
            raise QmleError(f"setting paper.runs: two runs would be named {run.name}; rename one")
    return Plan(
        name=checked.name,
        paper=paper,
        settings=settings,
        mocks=mocks,
        runs=runs,
        has_survey=checked.survey is not None,
    )


def _repeat_name(run: str, index: int) -> str:
    return f"{run}_{index + 1}" if index else run


def _mock_runs(paper: Paper) -> list[Run]:
    runs: list[Run] = []
    for name, entry in paper.runs.items():
        settings = _settings(f"paper.runs.{name}.settings", _changed(paper.settings, entry.settings))
        mocks = _mocks(f"paper.runs.{name}.effects", paper.mocks[entry.mocks] | entry.effects)
        runs += [
            MockRun(
                name=_repeat_name(name, index),
                settings=settings,
                mocks=mocks.model_copy(update={"seed": mocks.seed + index}),
                batch_seconds=paper.batch_seconds,
                fiducial_from=entry.fiducial_from and _repeat_name(entry.fiducial_from, index),
            )
            for index in range(entry.repeats)
        ]
    return runs


def _survey_runs(survey: Survey | None) -> list[Run]:
    if survey is None:
        return []
    keys = survey.settings
    if isinstance(keys, str) and not is_null(keys):
        keys = yaml.safe_load(settings_to_yaml(read_settings(Path(keys).expanduser())))
    parts = {"forest": (survey.files, _settings("survey.settings", keys))}
    if survey.sideband is not None:
        if fixed := survey.sideband.settings.keys() & {"k_bins", "z_bins"}:
            raise QmleError(
                f"setting survey.sideband.settings.{min(fixed)}: it must be the forest's; remove it"
            )
        changed = _changed({} if is_null(keys) else keys, survey.sideband.settings)
        parts["sideband"] = survey.sideband.files, _settings("survey.sideband.settings", changed)
    return [
        SurveyRun(name=name, settings=settings, paths=paths, files_per_batch=survey.files_per_batch)
        for name, (paths, settings) in parts.items()
    ]


def _changed(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A key replaces the base's, but for `cuts` and `input`, whose parts are independent of each other."""
    merged = {**base, **changes}
    for key in ("cuts", "input"):
        if isinstance(base.get(key), Mapping) and isinstance(changes.get(key), Mapping):
            merged[key] = {**base[key], **changes[key]}
    return merged


def _settings(where: str, keys: Any) -> Settings:
    try:
        return load_settings(keys, Path())
    except QmleError as error:
        raise QmleError(f"{where}: {error}") from None


def _mocks(where: str, keys: Mapping[str, Any]) -> MockSurvey:
    try:
        return parse_survey(keys)
    except QmleError as error:
        raise QmleError(f"{where}: {str(error).removeprefix('mocks: ')}") from None
