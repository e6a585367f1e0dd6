"""A survey's runs: its forests and side band, for the baseline and for each variant.

Every cluster job builds these, so nothing here opens a file until it is asked for a run's settings,
files or batches.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from qmle.config.config_keys import changed, changed_settings_at, checked, settings_at
from qmle.config.settings_file import read_settings
from qmle.desi.desi_findings import tally_of_notes
from qmle.desi.raw_config import RAW_SETTINGS, SIDEBAND_RAW, SIDEBAND_SETTINGS, RawConfig
from qmle.digest import digest
from qmle.errors import QmleError
from qmle.files.identity import file_identity
from qmle.records.tally import Tally
from qmle.results.accumulation import accumulation_settings
from qmle.run.first_pass import with_stored_fit
from qmle.run.index import identity_of, read_index
from qmle.run.plan_file import Batch, Plan, read_plan, read_plan_settings
from qmle.run.planning import BatchSize, plan_run
from qmle.run.workflow_run import Run
from qmle.settings import Settings
from qmle.settings.section import is_null
from qmle.spectra.file_lists import on_disk
from qmle.spectra.finding import files_in, find_files
from qmle.spectra.reading import reading_settings
from qmle.survey.survey_config import Changes, Sideband, Survey, Variant

# A change to one of these groups of `survey.raw` keeps the group's other keys.
_MERGED_RAW_KEYS = ("options", "mocks")


@dataclass(frozen=True)
class Listing:
    """What a source's files are now, found without reading their forests."""

    digest: str
    """It changes when a file is added, removed or replaced."""
    files: int
    bytes: int


@dataclass(frozen=True)
class SpectraSource:
    """Where a run's forests come from. Runs with equal sources share one object."""

    paths: tuple[str, ...]
    """Files, folders or file lists."""
    is_made_by_a_job: bool = False

    @cached_property
    def listing(self) -> Listing:
        passed_over = Tally()
        files = find_files([Path(path).expanduser() for path in self.paths], passed_over)
        return Listing(
            digest=digest([(str(file), identity_of(file)) for file in files], passed_over),
            files=len(files),
            bytes=sum(on_disk(file).stat().st_size for file in files),
        )

    def extent(self) -> tuple[int, int]:
        """How many files and bytes there are. Both are zero while a rule has still to make them."""
        if not self.is_made_by_a_job:
            return self.listing.files, self.listing.bytes
        sizes = [file.stat().st_size for folder in self.paths for file in Path(folder).glob("*")]
        return len(sizes), sum(sizes)


@dataclass(eq=False, kw_only=True)
class SurveyRun(Run):
    """The estimate of a survey's forests or side band, for the baseline or for one variant."""

    batch_module = "qmle.run.batches"
    has_a_plan_file = True

    name: str
    source: SpectraSource
    survey: "SurveyPlan" = field(repr=False)
    where: str
    """The key that messages about its settings name."""
    changes: Sequence[dict[str, Any]]
    """What it changes in `survey.settings`, in order. The last are its own, and stand at `where`."""
    baseline: "SurveyRun | None" = None
    """For a variant's run, the same region's run of the baseline."""
    _plans: dict[str, Plan] = field(default_factory=dict, repr=False)

    @cached_property
    def settings(self) -> Settings:
        *inherited, own = self.changes
        settings = changed_settings_at(self.where, reduce(changed, inherited, self.survey.base_settings), own)
        if self.baseline is None or any("splits" in changes for changes in self.changes):
            return settings
        # A variant needs no splits, and is faster without, unless it can use the baseline's own sums.
        has_the_same_sums = self.source == self.baseline.source and (
            accumulation_settings(settings) == accumulation_settings(self.baseline.settings)
        )
        return settings if has_the_same_sums else settings_at(self.where, dict(settings) | {"splits": ()})

    @property
    def plan_file(self) -> Path:
        return self.survey.results / "plans" / self.name / "plan.npz"

    @property
    def plan(self) -> Plan:
        """The plan as the rule `plan` left it."""
        identity = file_identity(self.plan_file)
        if identity not in self._plans:
            self._plans = {identity: read_plan(self.plan_file)}
        return self._plans[identity]

    def make_plan(self, index_file: str, qsonic_notes: Sequence[str], sample_fit: Sequence[str]) -> None:
        """The work of the rule `plan`. The last two arguments each hold one file or none."""
        index = read_index(Path(index_file))
        for path in qsonic_notes:
            index.tally.absorb(tally_of_notes(json.loads(Path(path).read_text(encoding="utf-8"))))
        settings = with_stored_fit(self.settings, sample_fit)
        batches = plan_run(self.plan_file, index, settings, self.survey.batch_size, self._has_finished)
        for number, batch in enumerate(batches):
            print(f"batch {number}: {batch.forests} forests, about {batch.seconds:.0f} s of CPU")

    def _has_finished(self, batch: int) -> bool:
        return (self.survey.results / f"estimates/{self.name}/iteration1/batch{batch}.npz").exists()

    @property
    def batches(self) -> list[Batch]:
        return self.plan.batches

    @property
    def recipe(self) -> dict[str, Any]:
        return {"plan": str(self.plan_file), "settings": self.plan.settings_digest}

    @property
    def cores_per_job(self) -> int:
        return self.survey.batch_size.cores

    @property
    def tally(self) -> Tally:
        return self.plan.tally

    @property
    def batch_settings(self) -> Settings:
        """The plan's settings, which also hold the mean flux or the template if one was fitted."""
        return read_plan_settings(self.plan_file)

    @cached_property
    def reading_settings_json(self) -> str:
        """The part of the settings that reruns the index when it changes."""
        return reading_settings(self.settings).model_dump_json()

    @property
    def identity_of_files(self) -> str:
        """A digest that changes when a file of spectra, or the catalogue, is added, removed or replaced."""
        spectra = "" if self.source.is_made_by_a_job else self.source.listing.digest
        return digest(spectra, list(map(file_identity, files_in(self.settings))))

    @property
    def indexed_by(self) -> "SurveyRun":
        """The first run that reads the same files in the same way."""
        if self.settings.input.needs_first_pass:  # The fit, and so δ, depends on the run's own cuts.
            return self
        alike = (run for run in self._on_the_same_source() if not run.settings.input.needs_first_pass)
        return next(run for run in alike if run.reading_settings_json == self.reading_settings_json)

    def accumulated_by(self, iteration: int) -> "SurveyRun":
        """The first run with the same sums. From the second iteration on, `smoothing` shapes the weights."""
        return next(
            run
            for run in self._on_the_same_source()
            if run.batch_settings_digest == self.batch_settings_digest
            and (iteration == 1 or run.settings.smoothing == self.settings.smoothing)
        )

    def _on_the_same_source(self) -> Iterator["SurveyRun"]:
        return (run for run in self.survey.runs.values() if run.source == self.source)


class SurveyPlan:
    """All that a survey's rules need to know."""

    def __init__(self, survey: Survey, results: Path) -> None:
        self.config = survey
        self.results = results
        self.batch_size = BatchSize(
            seconds=survey.batch_seconds, cores=survey.cores_per_job, most_files=survey.files_per_batch
        )
        self.runs: dict[str, SurveyRun] = {}
        self.raw: dict[str, RawConfig] = {}
        """The options of each run of qsonic, by the name of the folder under deltas/ that it must fill."""
        self._sources: dict[SpectraSource, SpectraSource] = {}
        self._add_runs(None, None)
        for name, variant in survey.variants.items():
            self._add_runs(name, variant)

    def runs_of(self, variant: str | None = None) -> list[str]:
        """The forests' run, and the side band's if there is one."""
        names = [_run_name(region, variant) for region in ("forest", "sideband")]
        return [name for name in names if name in self.runs]

    @cached_property
    def base_settings(self) -> dict[str, Any]:
        """The keys that `survey.settings` sets, checked, and with the files that they name read once."""
        keys = self.config.settings
        if isinstance(keys, str) and not is_null(keys):
            settings = read_settings(Path(keys).expanduser())
        else:
            settings = settings_at("survey.settings", keys)
        given = {key: getattr(settings, key) for key in settings.model_fields_set}
        return given if self.config.raw is None else RAW_SETTINGS | given

    def check(self) -> None:
        """Find the faults in settings and in the names of files before any job starts."""
        for run in self.runs.values():
            _ = run.settings
            if not run.source.is_made_by_a_job:
                _ = run.source.listing
        for name in self.runs["forest"].settings.systematics.variants:
            if name not in self.config.variants:
                known = ", ".join(self.config.variants) or "none"
                raise QmleError(
                    f"survey.settings: `systematics` names the variant {name}; add it to `survey.variants`, "
                    f"which has {known}"
                )

    def _add_runs(self, name: str | None, variant: Variant | None) -> None:
        where = "survey" if name is None else f"survey.variants.{name}"
        steps: list[Changes] = [Changes(files=self.config.files, raw=self.config.raw or {})]
        if variant is not None:
            steps.append(variant)
        self._add_run("forest", name, where, steps)

        variant_sideband = None if variant is None else variant.sideband
        sidebands = [part for part in (self.config.sideband, variant_sideband) if part is not None]
        if not sidebands or (variant is not None and variant.drops_sideband):
            return
        if not any(part.files for part in sidebands):
            if any(step.files for step in steps):
                raise QmleError(f"setting {where}.sideband.files: is missing; give the side band's deltas")
            steps.append(Changes(raw=SIDEBAND_RAW, settings=SIDEBAND_SETTINGS))
        if variant is not None and variant_sideband is None:
            sidebands.append(Sideband())  # The variant's side band has no keys of its own.
        self._add_run("sideband", name, f"{where}.sideband", [*steps, *sidebands])

    def _add_run(self, region: str, variant: str | None, where: str, steps: Sequence[Changes]) -> None:
        name = _run_name(region, variant)
        source = self._source(name, where, steps)
        self.runs[name] = SurveyRun(
            name=name,
            source=self._sources.setdefault(source, source),
            survey=self,
            where=f"{where}.settings",
            changes=[step.settings for step in steps],
            baseline=self.runs.get(region),
        )

    def _source(self, run: str, where: str, steps: Sequence[Changes]) -> SpectraSource:
        """The last `files` that a step gives, or else the folder that qsonic fills."""
        if files := [step.files for step in steps if step.files]:
            return SpectraSource(files[-1])
        keys: dict[str, Any] = {}
        for step in steps:
            keys = changed(keys, step.raw, _MERGED_RAW_KEYS)
        try:
            raw = checked(RawConfig, keys)
        except QmleError as error:
            raise QmleError(f"{where}.raw: {error}") from None
        folder = next((name for name, other in self.raw.items() if other == raw), run)
        self.raw[folder] = raw
        return SpectraSource((str(self.results / "deltas" / folder),), is_made_by_a_job=True)


def _run_name(region: str, variant: str | None) -> str:
    # The paper's runs have no hyphen in their names, so a variant's run cannot be taken for one of them.
    return region if variant is None else f"{region}-{variant}"
