"""Choosing a forest's resolution, and checking it against its own pixels. See docs/checks.md."""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings.estimation import Resolution
from qmle.units import Array, median, median_pixel_width

# No spectrograph that resolves the forest is this coarse, and every resolving power is above it.
_WIDEST_SIGMA_KMS, _WIDEST_SIGMA_PIXELS = 500.0, 3.0
# A σ in Å is 1 to 2% of the pixel in km/s. A real one is above 15%, even after rebinning.
_NARROWEST_SIGMA_PIXELS = 0.04
# The typical row of a real coadd sums to 0.999, though single rows run from 0.74 to 1.15.
_TYPICAL_SUMS = (0.9, 1.1)
# Rebinning by two doubles the matrix's width, and real ones are within 2% of MEANRESO.
_MOST_WIDTH_RATIO = 1.6
# Narrow kernels differ by less than this in pixels², by how they are sampled and by the pixel's own top hat.
_SAMPLING_VARIANCE = 0.25
# With less noise than this variance, the light that lyspeq's model leaves out biases P by several per cent.
_LEAST_NOISE_AS_LYSPEQ = 0.07**2
# In that model, this share of zero rows biases P by about 1%.
_FEW_ZERO_ROWS = 0.01


def with_chosen_resolution(stack: ForestStack, chosen: Resolution) -> ForestStack:
    """Keep what the settings ask for. Beside a matrix the σ stays, until `with_checked_resolution`."""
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


def is_as_lyspeq(chosen: Resolution, noise: Array) -> bool:
    """lyspeq's model leaves out a little light. It is followed only where the noise hides that."""
    return chosen.fold_above_nyquist and median(noise) > _LEAST_NOISE_AS_LYSPEQ


def with_bad_columns_missing(stack: ForestStack, chosen: Resolution, tally: Tally) -> ForestStack:
    """A column of R that is no line-spread function becomes NaN, as if removed, and its pixel is masked."""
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
    if zero_under_mask.mean() < _FEW_ZERO_ROWS and is_as_lyspeq(chosen, 1 / stack.ivar[unmasked]):
        bad &= ~zero_under_mask
    tally.add(findings.MATRIX_ROWS_MASKED, np.count_nonzero(bad & unmasked) * len(stack))
    tally.add(findings.MATRIX_ROWS_FILLED, np.count_nonzero(bad & zero_under_mask) * len(stack))
    return replace(stack, ivar=stack.ivar * ~bad, resolution_matrix=np.where(bad[:, None], np.nan, matrix))


def with_checked_resolution(stack: ForestStack, tally: Tally) -> ForestStack:
    """For a stack on its full grid. What it returns has either a matrix or a σ."""
    pixel_width = median_pixel_width(stack.wavelength)
    if stack.resolution_matrix is None:
        _check_sigma(stack, pixel_width, tally)
        return stack

    rows = stack.resolution_matrix[stack.ivar > 0]
    sigma_pixels = (stack.resolution_sigma or 0) / pixel_width
    # A σ outside these limits is in another unit, and says nothing about the matrix.
    if _NARROWEST_SIGMA_PIXELS < sigma_pixels < _WIDEST_SIGMA_PIXELS:
        width = _gaussian_width(rows.mean(axis=0))
        if _is_far_wider(width, sigma_pixels):
            tally.add(findings.MATRIX_TOO_WIDE, len(stack), stack.source)
            return replace(stack, resolution_matrix=None)
        if _is_far_wider(sigma_pixels, width):
            tally.add(findings.MATRIX_TOO_NARROW, len(stack), stack.source)

    typical_sum = median(rows.sum(axis=1))
    if _TYPICAL_SUMS[0] < typical_sum < _TYPICAL_SUMS[1]:
        return replace(stack, resolution_sigma=None)
    tally.add(findings.MATRIX_NOT_NORMALISED, len(stack), stack.source)
    return replace(stack, resolution_sigma=None, resolution_matrix=stack.resolution_matrix / typical_sum)


def _check_sigma(stack: ForestStack, pixel_width: float, tally: Tally) -> None:
    sigma = stack.resolution_sigma or 0.0
    if sigma > max(_WIDEST_SIGMA_KMS, _WIDEST_SIGMA_PIXELS * pixel_width):
        raise Unusable(findings.RESOLUTION_TOO_WIDE)
    if 0 < sigma < _NARROWEST_SIGMA_PIXELS * pixel_width:
        tally.add(findings.RESOLUTION_TOO_NARROW, len(stack), stack.source)


def _is_far_wider(sigma: float, other: float) -> bool:
    """Both are in pixels."""
    return sigma > _MOST_WIDTH_RATIO * other and sigma**2 > other**2 + _SAMPLING_VARIANCE


def _gaussian_width(kernel: Array) -> float:
    """The σ in pixels of the Gaussian that damps one radian a pixel as much. Noisy wings barely move it."""
    response = abs(kernel @ np.exp(1j * np.arange(len(kernel)))) / kernel.sum()
    return float(np.sqrt(-2 * np.log(min(max(response, 1e-30), 1))))
