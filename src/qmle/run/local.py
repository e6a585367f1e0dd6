"""A whole estimate on one machine, for the command line and Python. It resumes after a kill."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.inference.error_budget import with_error_budget
from qmle.inference.smoothing import smooth_theta
from qmle.notices import progress_bar
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.results.accumulation import Origin, read_accumulation, weights_digest, write_accumulation
from qmle.run.accumulate import accumulate
from qmle.run.batches import accumulate_batch
from qmle.run.first_pass import with_sample_fit
from qmle.run.index import Index, index_in_memory, read_index, update_index
from qmle.run.iteration import bootstrap_files, solve_files
from qmle.run.plan_file import Members, read_members, read_plan
from qmle.run.planning import BatchSize, plan_run
from qmle.run.source_digest import batch_code_digest
from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.spectra.finding import find_files
from qmle.spectra.given_forests import with_input_settings
from qmle.units import Array


def estimate_files(
    paths: Sequence[Path], settings: Settings, scratch: Path, *, cores: int, progress: bool
) -> Result:
    """Measure the power in files and folders. What a killed run left in `scratch` is used again."""
    if settings.input.needs_first_pass:
        settings = with_sample_fit(settings, find_files(paths, Tally()), cores)
    with _keeping_only_finished_work(scratch):
        update_index(scratch / "index", paths, settings, cores, progress=progress)
        return _LocalRun(read_index(scratch / "index"), settings, scratch, cores, progress).estimate()


def estimate_forests(
    forests: Sequence[Forest], settings: Settings, scratch: Path, *, cores: int, progress: bool
) -> Result:
    """Measure the power of forests that are in memory."""
    if settings.input.continuum is not None:
        # They hold δ, which the template in an earlier result's settings must not divide again.
        settings = settings.with_input(continuum="fitted")
    tally = Tally()
    forests = with_input_settings(forests, settings, tally)
    index = index_in_memory(forests, settings, tally)
    return _LocalRun(index, settings, scratch, cores, progress, in_memory=forests).estimate()


@dataclass(frozen=True, eq=False)
class _BatchJob:
    path: Path
    origin: Origin
    members: Members
    in_memory: list[Forest] | None
    """The members themselves, if they come from no file."""


class _LocalRun:
    """Plans the batches, and then does what Snakemake does in the workflow: it runs the unfinished ones."""

    def __init__(
        self,
        index: Index,
        settings: Settings,
        scratch: Path,
        cores: int,
        progress: bool,
        in_memory: Sequence[Forest] | None = None,
    ) -> None:
        self._settings = settings
        self._scratch = scratch
        self._cores = cores
        self._progress = progress
        self._in_memory = in_memory
        self._forests_given = sum(len(file.forests) for file in index.files)
        # Unfinished batches are kept too, so that a resumed run gives the very numbers of an unbroken one.
        plan_run(scratch / "plan", index, settings, BatchSize(), is_kept=lambda _: True)
        self._plan = read_plan(scratch / "plan")
        self._members = read_members(scratch / "plan", range(len(self._plan.batches)))

    def estimate(self) -> Result:
        result = None
        for iteration in range(1, self._settings.iterations + 1):
            paths = self._accumulate(iteration, result)
            with threadpool_limits(self._cores):
                result = solve_files(paths, self._settings, result, self._plan.tally)
            if result.converged:
                break
        assert result is not None
        with threadpool_limits(self._cores):
            if self._settings.bootstrap.realizations:
                result = bootstrap_files(result, paths)
            return with_error_budget(result)

    def _accumulate(self, iteration: int, previous: Result | None) -> list[Path]:
        """Make the accumulation files of one iteration, and return them in order."""
        batches = self._plan.batches
        paths = [self._scratch / f"{number:05d}-iteration{iteration}.npz" for number in range(len(batches))]
        recipe = (
            self._plan.settings_digest,
            batch_code_digest("qmle.run.batches", "qmle.results.accumulation"),
        )
        weights = weights_digest(previous)
        origins = [
            Origin(batch=number, spectra=digest(batch.digest, *recipe), weights=weights)
            for number, batch in enumerate(batches)
        ]
        unfinished = [origin.batch for origin in origins if not _holds(paths[origin.batch], origin)]
        jobs = (self._job(paths[number], origins[number]) for number in unfinished)
        theta = None if previous is None else smooth_theta(previous)
        work = partial(_run_batch, settings=self._settings, theta=theta)

        planned = sum(batch.forests for batch in batches)
        done = planned - sum(batches[number].forests for number in unfinished)
        # Batches finish in bursts, so the time left goes by the mean rate and not by the latest.
        with progress_bar(
            desc=f"iteration {iteration}",
            total=self._forests_given,
            initial=done,
            unit=" forests",
            mininterval=1,
            smoothing=0,
            disable=not self._progress,
        ) as bar:
            bar.update(self._forests_given - planned)  # Copies are in no batch.
            for number in run_jobs(work, jobs, min(self._cores, len(unfinished)) or 1):
                bar.update(batches[number].forests)
        return paths

    def _job(self, path: Path, origin: Origin) -> _BatchJob:
        members = self._members[origin.batch]
        if self._in_memory is None:
            return _BatchJob(path, origin, members, None)
        return _BatchJob(
            path, origin, members, [self._in_memory[place] for place in members.forests["place"]]
        )


def _run_batch(job: _BatchJob, settings: Settings, theta: Array | None) -> int:
    """Write one accumulation file, and return the batch's number."""
    if job.in_memory is None:
        sums = accumulate_batch(job.members, settings, theta)
    else:
        sums = accumulate(job.in_memory, settings, theta, fisher_weights=job.members.fisher_weights)
    write_accumulation(job.path, sums, settings, job.origin)
    return job.origin.batch


def _holds(path: Path, origin: Origin) -> bool:
    """Whether the accumulation file is there, whole, and made from this origin."""
    try:
        return read_accumulation(path)[2] == origin
    except QmleError:
        return False


@contextmanager
def _keeping_only_finished_work(scratch: Path) -> Iterator[None]:
    """After a fault or an interrupt, empty `scratch` unless some batch there has forests to resume from."""
    try:
        yield
    except BaseException:
        if not any(map(_has_forests, scratch.glob("[0-9]*.npz"))):
            for path in scratch.iterdir():
                path.unlink()
        raise


def _has_forests(path: Path) -> bool:
    try:
        return read_accumulation(path)[0].forests > 0
    except QmleError:
        return False
