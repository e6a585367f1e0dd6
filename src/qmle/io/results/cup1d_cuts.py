"""Which rows of a result cup1d's reader can take.

It keeps the bands from 0.001 s/km to half the Nyquist frequency of 0.8 Å whose variance is below 1000, but
takes their covariance as one unbroken block. So a gap among them pairs the later bands with the wrong
errors. It also fails on a z bin with no such band, and misreads a first z bin with only one.
"""

from dataclasses import dataclass

import numpy as np

from qmle.result import Result
from qmle.units import C_KMS, LYA_ANGSTROM, Array

_LOWEST_K = 1e-3
_PIXEL_ANGSTROM = 0.8
_LARGEST_VARIANCE = 1e3
_FEWEST_BANDS = 2


@dataclass(frozen=True, eq=False)
class Cup1dRows:
    z_bins: Array
    """True for the z bins that go into the file, shape (Nz,)."""
    hidden: Array
    """True for the bins whose power must be NaN there, so that no gap is left. Flat."""


def rows_for_cup1d(result: Result, systematic_error: Array) -> Cup1dRows:
    """Keep each z bin's longest run of bands that pass, whichever systematics cup1d is told to add."""
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (_PIXEL_ANGSTROM * C_KMS)
    known = np.isfinite(result.power)
    in_range = known & (result.k > _LOWEST_K) & (result.k < nyquist / 2)
    variance = np.diag(result.best_covariance)
    may_pass = in_range & (variance < _LARGEST_VARIANCE)
    passes = in_range & (variance + systematic_error**2 < _LARGEST_VARIANCE)

    shape = result.bins.shape
    runs = [_longest_run(flags) for flags in passes.reshape(shape)]
    z_bins = np.array([len(run) >= _FEWEST_BANDS for run in runs])
    hidden = may_pass.reshape(shape) & z_bins[:, None]
    for flags, run in zip(hidden, runs, strict=True):
        # A band at either end of the run makes no gap, whether it passes or not.
        flags[max(run.start - 1, 0) : run.stop + 1] = False
    if not z_bins.any():
        # No fit is possible, but other readers still find every z bin that was measured.
        z_bins = np.asarray(known.reshape(shape).any(axis=1))
    return Cup1dRows(z_bins, hidden.ravel())


def _longest_run(flags: Array) -> range:
    starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return max(map(range, starts, stops), key=len, default=range(0))
