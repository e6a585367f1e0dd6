"""The time and memory that jobs ask of a scheduler. docs/clusters.md compares them with what is used."""

import math

from qmle.settings import Settings
from qmle.settings.estimation import MOST_DRAWS

# A core of a full node can take twice the cost model's time. A job also has to start, and perhaps compile.
_TIME_MARGIN = 2.5
_STARTUP_MINUTES = 1.5
_MEMORY_MARGIN = 1.3

# Python with its libraries and compiled kernels, and the Snakemake process that starts it on a node.
_PROCESS_MEGABYTES = 220
_SNAKEMAKE_MEGABYTES = 200
# A process that only reads spectra needs no kernels.
_READER_MEGABYTES = 120
# How many copies of F a process holds at its peak.
_MATRICES_TO_ACCUMULATE = 4
_MATRICES_TO_RESAMPLE = 14
# As DESI's petals.
_GROUPS_OF_A_CARD = 10
# A forest's terms are two single-precision numbers in each band of about four z bins, and are copied once.
_TERM_BYTES_A_BAND = 2 * 4 * 4 * 2

_RESAMPLED_TERMS_A_SECOND = 2e10
# Inverting F and regularising the covariance.
_SECONDS_A_BIN_CUBED = 1.4e-9
_SECONDS_A_FILE = 5e-3
_BYTES_READ_A_SECOND = 6e7


def minutes(seconds: float, attempt: int) -> int:
    """The time limit for so many seconds of work. Each retry doubles it."""
    return math.ceil(_STARTUP_MINUTES + _TIME_MARGIN * seconds / 60) * 2 ** (attempt - 1)


def megabytes(each_process: float, cores: int, attempt: int) -> int:
    """The memory of a job. Each retry adds the first request."""
    processes = 1 if cores == 1 else cores + 1
    return math.ceil(_SNAKEMAKE_MEGABYTES + _MEMORY_MARGIN * processes * each_process) * attempt


def reading_megabytes() -> float:
    """A process that reads spectra one at a time, and keeps a few numbers for each."""
    return _READER_MEGABYTES


def index_seconds(files: int, size: int) -> float:
    """The CPU time to read so many files, of so many bytes in all."""
    return _SECONDS_A_FILE * files + size / _BYTES_READ_A_SECOND


def accumulation_megabytes(settings: Settings, work: float, forests: float) -> float:
    """A process that accumulates so many forests, of which the largest takes `work` megabytes."""
    # A window matrix has about 2 × `window_subdivisions` columns for each of F's.
    widths = 1 + 2 * (settings.window_subdivisions or 0)
    matrices = _MATRICES_TO_ACCUMULATE * widths + _split_groups(settings)
    totals = matrices * _matrix_megabytes(settings)
    return _PROCESS_MEGABYTES + work + totals + _terms_megabytes(settings, forests)


def bootstrap_megabytes(settings: Settings, forests_a_batch: int) -> float:
    matrices = (_MATRICES_TO_RESAMPLE + _split_groups(settings)) * _matrix_megabytes(settings)
    return _PROCESS_MEGABYTES + matrices + _terms_megabytes(settings, forests_a_batch)


def bootstrap_seconds(settings: Settings, forests: int) -> float:
    terms = 4 * settings.bins.shape[1] * forests
    draws = min(settings.bootstrap.realizations, MOST_DRAWS)
    return terms * draws / _RESAMPLED_TERMS_A_SECOND + _SECONDS_A_BIN_CUBED * settings.bins.size**3


def _split_groups(settings: Settings) -> int:
    """Each has its own F. A split by a card's values shows how many it has only as the files are read."""
    return sum(
        split.fewest_groups if split.boundaries or split.by == "random" else _GROUPS_OF_A_CARD
        for split in settings.splits
    )


def _matrix_megabytes(settings: Settings) -> float:
    return 8 * settings.bins.size**2 / 1e6


def _terms_megabytes(settings: Settings, forests: float) -> float:
    return settings.keeps_terms * _TERM_BYTES_A_BAND * settings.bins.shape[1] * forests / 1e6
