"""The time and memory that jobs ask of a scheduler. See docs/how-to/clusters.md."""

import math

from qmle.settings import Settings
from qmle.settings.estimation import MOST_DRAWS

READER_MEGABYTES = 120
"""A process that reads spectra one at a time. It needs no compiled kernels."""

# A core of a full node can take twice the cost model's time. A job also has to start, and perhaps compile.
_TIME_MARGIN = 2.5
_STARTUP_MINUTES = 1.5
_MEMORY_MARGIN = 1.3
# Python with its libraries and compiled kernels.
_PROCESS_MEGABYTES = 220
# The Snakemake process that starts a job on its node.
_SNAKEMAKE_MEGABYTES = 200
# How many copies of F a process holds at its peak.
_MATRICES_TO_ACCUMULATE = 4
_MATRICES_TO_RESAMPLE = 14
# A split by the values of a card is taken to have as many groups as DESI has petals.
_GROUPS_PER_CARD = 10
# A forest's terms are two single-precision numbers in each band of about four z bins, and are copied once.
_Z_BINS_PER_FOREST = 4
_TERM_BYTES_PER_BAND = 2 * 4 * _Z_BINS_PER_FOREST * 2
_RESAMPLED_TERMS_PER_SECOND = 2e10
# The time to invert F and to regularise the covariance grows with the cube of the number of bins.
_SECONDS_PER_BIN_CUBED = 1.4e-9
_SECONDS_PER_FILE = 5e-3
_BYTES_READ_PER_SECOND = 6e7


def minutes(seconds: float, attempt: int) -> int:
    """The time limit of a job with so many seconds of work. Each retry doubles it."""
    return math.ceil(_STARTUP_MINUTES + _TIME_MARGIN * seconds / 60) * 2 ** (attempt - 1)


def megabytes(each_process: float, cores: int, attempt: int) -> int:
    """The memory limit of a job whose processes each need so many megabytes. It grows with each retry."""
    processes = 1 if cores == 1 else cores + 1
    return math.ceil(_SNAKEMAKE_MEGABYTES + _MEMORY_MARGIN * processes * each_process) * attempt


def index_seconds(files: int, total_bytes: int) -> float:
    """The CPU time to read files of spectra."""
    return _SECONDS_PER_FILE * files + total_bytes / _BYTES_READ_PER_SECOND


def accumulation_megabytes(settings: Settings, work: float, forests: float) -> float:
    """The memory of a process that accumulates so many forests, of which the largest takes `work` MB."""
    # A window matrix has about 2 × `window_subdivisions` columns for each column of F.
    widths = 1 + 2 * (settings.window_subdivisions or 0)
    matrices = _MATRICES_TO_ACCUMULATE * widths + _split_groups(settings)
    totals = matrices * _matrix_megabytes(settings)
    return _PROCESS_MEGABYTES + work + totals + _terms_megabytes(settings, forests)


def bootstrap_megabytes(settings: Settings, forests_per_batch: int) -> float:
    matrices = (_MATRICES_TO_RESAMPLE + _split_groups(settings)) * _matrix_megabytes(settings)
    return _PROCESS_MEGABYTES + matrices + _terms_megabytes(settings, forests_per_batch)


def bootstrap_seconds(settings: Settings, forests: int) -> float:
    terms = _Z_BINS_PER_FOREST * settings.bins.shape[1] * forests
    draws = min(settings.bootstrap.realizations, MOST_DRAWS)
    return terms * draws / _RESAMPLED_TERMS_PER_SECOND + _SECONDS_PER_BIN_CUBED * settings.bins.size**3


def _split_groups(settings: Settings) -> int:
    """About how many groups the splits will have. Each group has an F of its own."""
    return sum(
        split.fewest_groups if split.boundaries or split.by == "random" else _GROUPS_PER_CARD
        for split in settings.splits
    )


def _matrix_megabytes(settings: Settings) -> float:
    return 8 * settings.bins.size**2 / 1e6


def _terms_megabytes(settings: Settings, forests: float) -> float:
    if not settings.keeps_terms:
        return 0
    return _TERM_BYTES_PER_BAND * settings.bins.shape[1] * forests / 1e6
