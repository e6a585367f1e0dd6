"""A whole estimate on one machine: batches, iterations and the bootstrap. It resumes after a kill."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.covariance.quasar_terms import LazyBatches
from qmle.inference.error_budget import with_error_budget
from qmle.inference.smoothing import smooth_theta
from qmle.preparation.intake import geometry_digest, stack_equal_geometries
from qmle.preparation.split_groups import with_groups_counted
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.results.accumulation import (
    Origin,
    accumulation_settings,
    read_accumulation,
    read_terms,
    weights_digest,
    write_accumulation,
)
from qmle.run.accumulate import accumulate
from qmle.run.iteration import solve_files
from qmle.run.old_batching import cut_into_batches
from qmle.run.old_quasars import by_quasar, keep_quasars_whole
from qmle.run.old_sources import Source, without_copies
from qmle.run.source_digest import source_digest
from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class _Batch:
    stacks: list[ForestStack]
    path: Path
    origin: Origin


def run_estimate(source: Source, settings: Settings, scratch: Path, *, cores: int, progress: bool) -> Result:
    """Accumulation files go to `scratch`, and those that a killed run left there are used again."""
    result = None
    while result is None or not (result.converged or result.iteration == settings.iterations):
        iteration = 1 if result is None else result.iteration + 1
        reading = Tally()
        batches = with_groups_counted(_batches(source, settings, reading, scratch), settings)
        with _progress_bar(source, iteration, shown=progress) as advance:
            paths = _accumulate_all(batches, settings, result, scratch, cores, advance)
        try:
            with threadpool_limits(cores):
                result = solve_files(paths, settings, result, reading)
        except QmleError:
            for path in paths:
                if _forests_in(path) == 0:  # Only finished work is worth resuming from.
                    path.unlink()
            raise
    with threadpool_limits(cores):
        if settings.bootstrap.realizations:
            result = with_bootstrap(result, LazyBatches(read_terms, paths))
        return with_error_budget(result)


def _batches(
    source: Source, settings: Settings, reading: Tally, scratch: Path
) -> Iterator[list[ForestStack]]:
    forests = without_copies(source, settings, reading)
    if settings.cross_exposure is None:
        return cut_into_batches(stack_equal_geometries(forests), settings)
    first_reading = without_copies(source, settings, Tally())
    return keep_quasars_whole(cut_into_batches(by_quasar(first_reading, forests, scratch), settings))


@contextmanager
def _progress_bar(source: Source, iteration: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function that counts finished forests."""
    if not shown:
        yield lambda _: None
        return
    label = f"iteration {iteration}"
    # Batches finish in bursts, so the time left goes by the mean rate and not by the latest.
    with tqdm(desc=label, total=source.expected(), unit=" forests", mininterval=1, smoothing=0) as bar:

        def advance(count: int) -> None:
            bar.total = max(source.expected(), bar.n + count)
            bar.update(count)

        yield advance
        bar.total = bar.n


def _accumulate_all(
    batches: Iterable[list[ForestStack]],
    settings: Settings,
    previous: Result | None,
    scratch: Path,
    cores: int,
    advance: Callable[[int], object],
) -> list[Path]:
    weights = weights_digest(previous)
    # A file's name holds all that its sums depend on, so a stale one is never picked up.
    recipe = accumulation_settings(settings).model_dump_json(), source_digest("qmle.run.accumulate")
    paths: list[Path] = []

    def unfinished() -> Iterator[_Batch]:
        for number, stacks in enumerate(batches):
            spectra = digest(number, *(x for s in stacks for x in (geometry_digest(s), s.deltas, s.ids)))
            paths.append(scratch / f"{number:05d}-{digest(spectra, weights, *recipe)}.npz")
            if _forests_in(paths[-1]) is not None:
                advance(sum(map(len, stacks)))
            else:
                yield _Batch(stacks, paths[-1], Origin(batch=number, spectra=spectra, weights=weights))

    theta = None if previous is None else smooth_theta(previous)
    for count in run_jobs(partial(_accumulate_batch, settings=settings, theta=theta), unfinished(), cores):
        advance(count)
    return paths


def _accumulate_batch(batch: _Batch, settings: Settings, theta: Array | None) -> int:
    write_accumulation(batch.path, accumulate(batch.stacks, settings, theta), settings, batch.origin)
    return sum(map(len, batch.stacks))


def _forests_in(path: Path) -> int | None:
    """None unless the accumulation file is there and whole."""
    try:
        return read_accumulation(path)[0].forests
    except QmleError:
        return None
