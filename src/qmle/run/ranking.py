"""Leaving out all but the best of a quasar's SDSS spectra, where no index holds their ranks."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.spectra.repeats import Rank, may_have_rank, rank_of, worse_spectra

# Ranking a file takes about as long as handing a job to a worker, so each job has many.
_FILES_PER_JOB = 200


def without_worse_spectra(files: Sequence[Path], settings: Settings, cores: int = 1) -> list[Path]:
    """The files from `find_files`, less those whose quasar has a better spectrum in another."""
    candidates = [file for file in files if may_have_rank(file)]
    jobs = [candidates[start : start + _FILES_PER_JOB] for start in range(0, len(candidates), _FILES_PER_JOB)]
    ranks: dict[Path, Rank | None] = {}
    for some_ranks in run_jobs(partial(_ranks, settings=settings), jobs, min(cores, len(jobs)) or 1):
        ranks |= some_ranks
    worse = worse_spectra(ranks)
    return [file for file in files if file not in worse]


def _ranks(files: list[Path], settings: Settings) -> dict[Path, Rank | None]:
    return {file: rank_of(file, settings) for file in files}
