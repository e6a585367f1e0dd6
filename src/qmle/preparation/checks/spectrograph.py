"""Choosing a forest's resolution, and checking it against its own pixels. See docs/checks.md."""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation.unusable import Unusable
from qmle.records.sums import Tally
from qmle.settings.model import Resolution
from qmle.units import Array, median, median_pixel_width

_FIXED = "`resolution: {source: fixed, sigma: KM_PER_S}`"
_NO_RESOLUTION = (
    "no resolution (MEANRESO is absent, empty or not positive, and so is SPECRES). Mend it, give a "
    f"RESOLVING_POWER in a table named by `input.catalogue`, or set {_FIXED}"
)
_NO_MATRIX = f"no resolution matrix (RESOMAT). Set `resolution: header`, or {_FIXED}"
_TOO_WIDE = (
    "a resolution that is no Gaussian σ in km/s, but more likely a resolving power. "
    "Convert MEANRESO or resolution.sigma, or set `resolution: {source: fixed, resolving_power: R}`"
)
_TOO_NARROW = (
    "forests whose resolution is under 4% of a pixel. It is probably in Å or in pixels, and the power is "
    "then too low at high k. MEANRESO and resolution.sigma are a Gaussian σ in km/s"
)
_SUMMED = (
    "forests whose resolution matrix does not sum to one. picca adds the matrices of exposures under "
    "`use non-coadded spectra`. Each was divided by its typical row sum; if that is the cause, nothing more "
    "is needed"
)
_MISFIT = (
    "forests whose resolution matrix does not fit their pixels, being far wider than MEANRESO. picca leaves "
    "it so when it rebins. MEANRESO was used in its place; for the matrix, make the deltas on the native grid"
)
_DISAGREES = (
    "forests whose resolution matrix is far narrower than MEANRESO. The matrix was used. If it belongs to "
    "other pixels, set `resolution: header`; otherwise MEANRESO is no Gaussian σ in km/s"
)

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
        raise Unusable(_NO_MATRIX)
    if stack.resolution_sigma is None:
        raise Unusable(_NO_RESOLUTION)
    if not 0 <= stack.resolution_sigma < np.inf:
        raise Unusable("the resolution is negative or not a number")
    return replace(stack, resolution_matrix=None)


def is_fault_of_resolution(reason: str) -> bool:
    """Whether forests that were skipped for this reason call for a warning."""
    return reason in (_NO_RESOLUTION, _NO_MATRIX, _TOO_WIDE)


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
        raise Unusable("the resolution matrix is zero, negative or NaN throughout")
    zero_under_mask = ~unmasked & (total == 0)
    if zero_under_mask.mean() < _FEW_ZERO_ROWS and is_as_lyspeq(chosen, 1 / stack.ivar[unmasked]):
        bad &= ~zero_under_mask
    counts = {
        "pixels masked for a zero, negative or NaN resolution row": bad & unmasked,
        "zero resolution rows under masks, filled in from their neighbours": bad & zero_under_mask,
    }
    tally.notes.update({note: int(rows.sum()) * len(stack) for note, rows in counts.items() if rows.any()})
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
            tally.doubt(_MISFIT, len(stack), stack.source)
            return replace(stack, resolution_matrix=None)
        if _is_far_wider(sigma_pixels, width):
            tally.doubt(_DISAGREES, len(stack), stack.source)

    typical_sum = median(rows.sum(axis=1))
    if _TYPICAL_SUMS[0] < typical_sum < _TYPICAL_SUMS[1]:
        return replace(stack, resolution_sigma=None)
    tally.doubt(_SUMMED, len(stack), stack.source)
    return replace(stack, resolution_sigma=None, resolution_matrix=stack.resolution_matrix / typical_sum)


def _check_sigma(stack: ForestStack, pixel_width: float, tally: Tally) -> None:
    sigma = stack.resolution_sigma or 0.0
    if sigma > max(_WIDEST_SIGMA_KMS, _WIDEST_SIGMA_PIXELS * pixel_width):
        raise Unusable(_TOO_WIDE)
    if 0 < sigma < _NARROWEST_SIGMA_PIXELS * pixel_width:
        tally.doubt(_TOO_NARROW, len(stack), stack.source)


def _is_far_wider(sigma: float, other: float) -> bool:
    """Both are in pixels."""
    return sigma > _MOST_WIDTH_RATIO * other and sigma**2 > other**2 + _SAMPLING_VARIANCE


def _gaussian_width(kernel: Array) -> float:
    """The σ in pixels of the Gaussian that damps one radian a pixel as much. Noisy wings barely move it."""
    response = abs(kernel @ np.exp(1j * np.arange(len(kernel)))) / kernel.sum()
    return float(np.sqrt(-2 * np.log(min(max(response, 1e-30), 1))))
