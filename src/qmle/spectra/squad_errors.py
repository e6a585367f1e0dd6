"""Raising the errors of UVES SQUAD, which are too small where the flux is low (Murphy et al. 2019).

The release gives the χ² of each pixel's exposures about their mean in CHACLIP, and their number in NPACLIP.
Where the χ² per degree of freedom is above one, the exposures scatter more than their errors allow.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmle.records.tally import Tally
from qmle.spectra import reader_findings
from qmle.units import Array

CHI2_COLUMN, EXPOSURES_COLUMN = "chaclip", "npaclip"
SQUAD_ERROR_COLUMNS = ("error", "err", "fluctuation")
"""The release's own columns of errors. A column of any other name is the user's, and is left as it is."""

_MEDIAN_PIXELS = 5
# The typical χ² tells a total from a reduced one, given this many pixels of at least this many exposures.
_FEWEST_TELLING_PIXELS = 200
_FEWEST_TELLING_EXPOSURES = 4


def variance_factor(chi2: Array, exposures: Array, good: Array, is_reduced: bool, tally: Tally) -> Array:
    """The factor on each pixel's variance: the median reduced χ² of five pixels, and at least one.

    The reduced χ² is `chi2` / (`exposures` − 1), unless `chi2` `is_reduced` already. Only the pixels that are
    `good` are counted in `tally`.
    """
    is_known = np.isfinite(chi2) & (exposures > 1)
    if not is_known.any():
        tally.add(reader_findings.SQUAD_NOT_CORRECTED)
        return np.ones(len(chi2))
    reduced = np.divide(chi2, 1 if is_reduced else exposures - 1, out=np.zeros(len(chi2)), where=is_known)
    windows = sliding_window_view(np.pad(reduced, _MEDIAN_PIXELS // 2, "symmetric"), _MEDIAN_PIXELS)
    factor: Array = np.maximum(np.median(windows, axis=1), 1)

    tally.add(reader_findings.SQUAD_CORRECTED)
    tally.add(reader_findings.SQUAD_PIXELS_RAISED, np.count_nonzero(good & (factor > 1)))
    if not is_reduced and _looks_reduced(chi2[good & is_known], exposures[good & is_known]):
        tally.add(reader_findings.SQUAD_CHI2_LOOKS_REDUCED)
    return factor


def _looks_reduced(chi2: Array, exposures: Array) -> bool:
    """Whether the typical χ² is nearer to one than to its degrees of freedom, as a ratio."""
    telling = (exposures >= _FEWEST_TELLING_EXPOSURES) & (chi2 > 0)
    if np.count_nonzero(telling) < _FEWEST_TELLING_PIXELS:
        return False
    return bool(np.median(chi2[telling] / np.sqrt(exposures[telling] - 1)) < 1)
