"""The steps that take a stack of forests, as they were read, to the pieces that the estimator sums.

A stack (`ForestStack`) holds forests that differ only in δ. It is put on its full pixel grid, masked,
divided by its continuum if that is fitted, cut, rebinned and split into chunks. Each chunk becomes a `Piece`.
Whatever is dropped on the way is counted.
"""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation import as_lyspeq
from qmle.preparation.chunks import chunk_pixels
from qmle.preparation.continuum import with_continuum_divided
from qmle.preparation.cuts import good_pixels, without_excluded_ids
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack
from qmle.preparation.masks import listed_masks_may_differ, with_masks
from qmle.preparation.pieces import piece_of
from qmle.preparation.pixel_grid import in_wavelength_order, on_full_grid
from qmle.preparation.rebinning import rebinned
from qmle.preparation.resolution_checks import (
    with_bad_columns_missing,
    with_checked_resolution,
    with_chosen_resolution,
)
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Finding, Tally
from qmle.settings import Settings
from qmle.units import Array, velocity

# A pixel with an inverse variance below this has no weight, and is taken to be masked.
_LEAST_IVAR = 1e-20
# A pixel with a |δ| above this is masked as if δ were infinite. Its products would overflow single precision.
_LARGEST_DELTA = 1e8


def prepare_stack(stack: ForestStack, settings: Settings, tally: Tally) -> list[list[Piece]]:
    """Mask, cut and chunk a stack. Each list that is returned holds the chunks of one set of forests.

    The whole stack is one set, unless its forests could lose different pixels: then each is a set of its
    own. Forests that yield no piece are counted in `tally` as skipped.
    """
    stack = without_excluded_ids(stack, settings.cuts, tally)
    if len(stack) == 0:
        return []
    parts = [stack]
    if len(stack) > 1 and masks_may_differ(stack, settings):
        parts = [as_stack(forest) for forest in stack.forests()]
    groups = []
    for part in parts:
        try:
            groups.append(_pieces(part, settings, tally))
        except Unusable as unusable:
            count_skipped(part, unusable.reason, tally)
    return groups


def mask_and_cut(stack: ForestStack, settings: Settings, tally: Tally) -> tuple[ForestStack, Array]:
    """The stack on its full grid, and which of its pixels pass every mask and cut. Raises `Unusable`."""
    stack = _with_bad_pixels_masked(stack, tally)
    if settings.cuts.outlier_sigma is None:
        stack = _with_huge_values_masked(stack, tally)
    if np.count_nonzero(stack.ivar) < 2:
        raise Unusable(findings.TOO_FEW_PIXELS)
    stack = with_chosen_resolution(stack, settings.resolution)
    stack = with_bad_columns_missing(stack, settings.resolution, tally)
    stack = in_wavelength_order(stack)
    stack = on_full_grid(stack)
    stack = with_checked_resolution(stack, tally)
    stack = with_masks(stack, settings, tally)
    stack = with_continuum_divided(stack, settings)
    return stack, good_pixels(stack, settings, tally)


def masks_may_differ(stack: ForestStack, settings: Settings) -> bool:
    """Whether the forests of one stack could lose different pixels, and so their common geometry."""
    cuts_on_delta = settings.cuts.outlier_sigma is not None or settings.cuts.min_snr is not None
    if cuts_on_delta or settings.as_lyspeq.outliers or settings.input.fitted_continuum is not None:
        return True
    if listed_masks_may_differ(stack, settings):
        return True
    # A NaN or a huge δ in any one forest shows in the sum over the forests.
    summed = stack.deltas.sum(axis=0)[stack.ivar > 0]
    return not (abs(summed) <= _LARGEST_DELTA).all()


def count_skipped(stack: ForestStack, reason: Finding, tally: Tally) -> None:
    """Count the forests of a stack as skipped. A reason that points to a fault of the file also warns."""
    if reason in findings.WARNING_OF_SKIP:
        tally.add(reason, len(stack), stack.source)
        tally.add(findings.WARNING_OF_SKIP[reason], len(stack), stack.source)
    else:
        tally.add(reason, len(stack))


def _pieces(stack: ForestStack, settings: Settings, tally: Tally) -> list[Piece]:
    """A piece for each chunk of a stack whose forests all lose the same pixels. Raises `Unusable`."""
    stack, good = mask_and_cut(stack, settings, tally)
    binned = rebinned(stack, good, settings, tally)
    wavelength = binned.stack.wavelength
    chunks = chunk_pixels(wavelength, binned.good, settings)
    chunks = as_lyspeq.kept_chunks(velocity(wavelength), chunks, settings, tally, len(stack))
    pieces = [piece_of(binned.stack, chunk, settings, binned.pixel_width) for chunk in chunks]
    pieces = [piece for piece in pieces if piece.geometry.bands]
    if not pieces:
        raise Unusable(findings.NO_BAND)
    return pieces


def _with_bad_pixels_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    """Mask the pixels with a NaN, an infinity or a negative `ivar`. Count those that were not masked yet."""
    finite = np.isfinite(stack.deltas[0]) & np.isfinite(stack.ivar) & np.isfinite(stack.wavelength)
    bad = (stack.ivar < 0) | (~finite & (stack.ivar > 0))
    tally.add(findings.BAD_PIXELS, np.count_nonzero(bad) * len(stack))
    return replace(stack, ivar=np.where(finite & (stack.ivar > _LEAST_IVAR), stack.ivar, 0.0))


def _with_huge_values_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    huge = (stack.ivar > 0) & (abs(stack.deltas[0]) > _LARGEST_DELTA)
    tally.add(findings.HUGE_PIXELS, int(huge.sum()) * len(stack), stack.source)
    return replace(stack, ivar=stack.ivar * ~huge)
