"""From forests as they were read to pieces that the estimator can use. Nothing is dropped uncounted."""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation import cuts, lyspeq_chunks, masks
from qmle.preparation.checks import spectrograph
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack
from qmle.preparation.pieces import piece_of
from qmle.preparation.pixel_grid import in_wavelength_order, on_full_grid
from qmle.preparation.rebinning import rebinned
from qmle.preparation.unusable import TOO_FEW_PIXELS, Unusable
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.units import Array, velocity

# A noise variance above this is a mask in all but name.
_LEAST_IVAR = 1e-20
# And a δ above this is an infinity in all but name. Its square would overflow single precision.
_LARGEST_DELTA = 1e8
_HUGE = (
    "pixels masked for a |δ| above 10⁸. These outliers are fill values with IVAR > 0, and smaller ones may "
    "remain. Give them IVAR = 0, or set `cuts.outlier_sigma`"
)


def prepare_groups(stack: ForestStack, settings: Settings, tally: Tally) -> list[list[Piece]]:
    """Mask, cut, trim and chunk a stack. Each list holds the chunks of one set of forests.

    Forests that yield no piece are counted in `tally.skipped`.
    """
    stack = cuts.without_excluded_ids(stack, settings.cuts, tally)
    if len(stack) == 0:
        return []
    parts = [stack]
    if len(stack) > 1 and masks_may_differ(stack, settings):
        parts = [as_stack(forest) for forest in stack.forests()]
    groups = []
    for part in parts:
        try:
            groups.append(_pieces(part, settings, tally))
        except Unusable as reason:
            count_skipped(part, str(reason), tally)
    return groups


def masks_may_differ(stack: ForestStack, settings: Settings) -> bool:
    """Whether the forests of one stack could lose different pixels, and so their common geometry."""
    cuts_on_delta = settings.cuts.outlier_sigma is not None or settings.cuts.min_snr is not None
    if cuts_on_delta or settings.as_lyspeq.outliers:
        return True
    if masks.masks_may_differ(stack, settings):
        return True
    return not (abs(stack.deltas.sum(axis=0)[stack.ivar > 0]) <= _LARGEST_DELTA).all()


def masked(stack: ForestStack, settings: Settings, tally: Tally) -> tuple[ForestStack, Array]:
    """The stack on its full grid, and which of its pixels pass every cut. Raises `Unusable`."""
    stack = _with_bad_pixels_masked(stack, tally)
    if settings.cuts.outlier_sigma is None:
        stack = _with_huge_values_masked(stack, tally)
    if np.count_nonzero(stack.ivar) < 2:
        raise Unusable(TOO_FEW_PIXELS)
    stack = spectrograph.with_chosen_resolution(stack, settings.resolution)
    stack = spectrograph.with_bad_columns_missing(stack, settings.resolution, tally)
    stack = in_wavelength_order(stack)
    stack = on_full_grid(stack)
    stack = spectrograph.with_checked_resolution(stack, tally)
    stack = masks.with_masks(stack, settings, tally)
    return stack, cuts.good_pixels(stack, settings, tally)


def count_skipped(stack: ForestStack, reason: str, tally: Tally) -> None:
    if spectrograph.is_fault_of_resolution(reason):
        tally.skip(reason, len(stack), stack.source)
        tally.doubt(f"forests skipped for {reason}", len(stack), stack.source)
    else:
        tally.skipped[reason] += len(stack)


def _pieces(stack: ForestStack, settings: Settings, tally: Tally) -> list[Piece]:
    stack, good = masked(stack, settings, tally)
    binned = rebinned(stack, good, settings, tally)
    chunks = cuts.chunk_pixels(binned.stack.wavelength, binned.good, settings)
    chunks = lyspeq_chunks.kept_chunks(velocity(binned.stack.wavelength), chunks, settings, tally, len(stack))
    if not chunks:
        raise Unusable(lyspeq_chunks.NO_CHUNK_LEFT)
    pieces = [piece_of(binned.stack, chunk, settings, binned.pixel_width) for chunk in chunks]
    pieces = [piece for piece in pieces if piece.geometry.bands]
    if not pieces:
        raise Unusable("every k band is above nyquist_fraction")
    return pieces


def _with_bad_pixels_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    finite = np.isfinite(stack.deltas[0]) & np.isfinite(stack.ivar) & np.isfinite(stack.wavelength)
    bad = (stack.ivar < 0) | (~finite & (stack.ivar > 0))
    if bad.any():
        tally.notes["pixels masked for a NaN, an infinity or a negative IVAR"] += int(bad.sum()) * len(stack)
    return replace(stack, ivar=np.where(finite & (stack.ivar > _LEAST_IVAR), stack.ivar, 0.0))


def _with_huge_values_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    huge = (stack.ivar > 0) & (abs(stack.deltas[0]) > _LARGEST_DELTA)
    tally.doubt(_HUGE, int(huge.sum()) * len(stack), stack.source)
    return replace(stack, ivar=stack.ivar * ~huge)
