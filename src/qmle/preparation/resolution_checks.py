"""Choosing a forest's resolution, and checking it against its own pixels. See docs/reference/warnings.md."""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation import as_lyspeq
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings.estimation import Resolution
from qmle.units import gaussian_width, median, median_pixel_width

# A σ above both of these is a resolving power. No spectrograph that resolves the forest is so coarse.
_WIDEST_SIGMA_KMS = 500.0
_WIDEST_SIGMA_PIXELS = 3.0
# A σ that was given in Å comes to 1 to 2% of a pixel. A real one is above 15%, even after rebinning.
_NARROWEST_SIGMA_PIXELS = 0.04
# The typical row of a real coadd sums to 0.999, though single rows run from 0.74 to 1.15.
_LEAST_ROW_SUM, _MOST_ROW_SUM = 0.9, 1.1
# The matrix and MEANRESO disagree if their widths differ by this factor. Real ones agree to 2%, and a matrix
# that stayed as it was when its pixels were rebinned by two is twice too wide.
_MOST_WIDTH_RATIO = 1.6
# Sampling and the pixel's own top hat change the variance of a narrow kernel by less than this, in pixels².
_SAMPLING_VARIANCE = 0.25


def with_chosen_resolution(stack: ForestStack, chosen: Resolution) -> ForestStack:
    """The stack with the resolution that the settings ask for. Raises `Unusable` if it has no such one.

    Beside a matrix the σ stays for now, so that `with_checked_resolution` can compare the two.
    """
    if chosen.source == "fixed":
        return replace(stack, resolution_sigma=chosen.fixed_sigma, resolution_matrix=None)
    if chosen.source != "header" and stack.resolution_matrix is not None:
        return stack
    if chosen.source == "matrix":
        raise Unusable(findings.NO_MATRIX)
    if stack.resolution_sigma is None:
        raise Unusable(findings.NO_RESOLUTION)
    if not 0 <= stack.resolution_sigma < np.inf:
        raise Unusable(findings.RESOLUTION_NEGATIVE)
    return replace(stack, resolution_matrix=None)


def with_bad_columns_missing(stack: ForestStack, chosen: Resolution, tally: Tally) -> ForestStack:
    """Mask each pixel whose column of R is no line-spread function, and set that column to NaN.

    `on_full_grid` later fills it in from its neighbours. A column of R is a row of `resolution_matrix`, and
    messages call it a row.
    """
    matrix = stack.resolution_matrix
    if matrix is None:
        return stack
    with np.errstate(invalid="ignore"):
        total = matrix.sum(axis=1)
    bad = ~(np.isfinite(total) & (total > 0))
    if not bad.any():
        return stack
    unmasked = stack.ivar > 0
    if bad[unmasked].all():
        raise Unusable(findings.MATRIX_ALL_BAD)
    zero_under_mask = ~unmasked & (total == 0)
    if as_lyspeq.keeps_zero_rows(stack, zero_under_mask, chosen):
        bad &= ~zero_under_mask
    tally.add(findings.MATRIX_ROWS_MASKED, np.count_nonzero(bad & unmasked) * len(stack))
    tally.add(findings.MATRIX_ROWS_FILLED, np.count_nonzero(bad & zero_under_mask) * len(stack))
    return replace(stack, ivar=stack.ivar * ~bad, resolution_matrix=np.where(bad[:, None], np.nan, matrix))


def with_checked_resolution(stack: ForestStack, tally: Tally) -> ForestStack:
    """Warn of a resolution that does not fit the pixels, and mend it where that is possible.

    The stack must lie on its full grid. The one that is returned has either a matrix or a σ, and not both.
    """
    pixel_width = median_pixel_width(stack.wavelength)
    if stack.resolution_matrix is None:
        _check_sigma(stack, pixel_width, tally)
        return stack

    rows = stack.resolution_matrix[stack.ivar > 0]
    sigma_pixels = (stack.resolution_sigma or 0) / pixel_width
    # A σ outside these limits is in another unit, and says nothing about the matrix.
    if _NARROWEST_SIGMA_PIXELS < sigma_pixels < _WIDEST_SIGMA_PIXELS:
        width = gaussian_width(rows.mean(axis=0))
        if _is_far_wider(width, sigma_pixels):
            tally.add(findings.MATRIX_TOO_WIDE, len(stack), stack.source)
            return replace(stack, resolution_matrix=None)
        if _is_far_wider(sigma_pixels, width):
            tally.add(findings.MATRIX_TOO_NARROW, len(stack), stack.source)

    typical_sum = median(rows.sum(axis=1))
    if _LEAST_ROW_SUM < typical_sum < _MOST_ROW_SUM:
        return replace(stack, resolution_sigma=None)
    tally.add(findings.MATRIX_NOT_NORMALISED, len(stack), stack.source)
    return replace(stack, resolution_sigma=None, resolution_matrix=stack.resolution_matrix / typical_sum)


def _check_sigma(stack: ForestStack, pixel_width: float, tally: Tally) -> None:
    """Skip forests whose σ is far too wide to be in km/s, and warn if it is far too narrow."""
    sigma = stack.resolution_sigma or 0.0
    if sigma > max(_WIDEST_SIGMA_KMS, _WIDEST_SIGMA_PIXELS * pixel_width):
        raise Unusable(findings.RESOLUTION_TOO_WIDE)
    if 0 < sigma < _NARROWEST_SIGMA_PIXELS * pixel_width:
        tally.add(findings.RESOLUTION_TOO_NARROW, len(stack), stack.source)


def _is_far_wider(sigma: float, other: float) -> bool:
    """Whether `sigma` exceeds `other` by more than sampling can explain. Both are in pixels."""
    return sigma > _MOST_WIDTH_RATIO * other and sigma**2 > other**2 + _SAMPLING_VARIANCE
