"""The cuts and chunks that settings may ask for."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation.checks.pixel_faults import LEAST_NOISE, is_fill
from qmle.preparation.chunks_by_length import chunks_by_length
from qmle.preparation.lyspeq_chunks import split_by_length
from qmle.preparation.outliers import is_ordinary, is_ordinary_to_lyspeq
from qmle.preparation.unusable import TOO_FEW_PIXELS, Unusable
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.settings.cuts import Cuts
from qmle.units import Array, redshift, velocity

OUTSIDE_Z_BINS = "outside the z bins"
# This keeps a pixel that lies on the boundary of two chunks from changing sides with rounding.
_NUDGE_KMS = 0.2


def without_excluded_ids(stack: ForestStack, cuts: Cuts, tally: Tally) -> ForestStack:
    if not cuts.exclude_ids:
        return stack
    keep = ~cuts.exclude_ids.holds(stack.ids)
    if keep.all():
        return stack
    tally.skipped["listed in cuts.exclude_ids"] += int((~keep).sum())
    return replace(stack, deltas=stack.deltas[keep], ids=stack.ids[keep])


def good_pixels(stack: ForestStack, settings: Settings, tally: Tally) -> Array:
    """The pixels that pass every cut. Cuts on δ look at the first forest: give them stacks of one."""
    cuts = settings.cuts
    z, (z_low, z_high) = redshift(stack.wavelength), settings.bins.z_range
    tests = [("pixels cut outside the z bins", OUTSIDE_Z_BINS, (z >= z_low) & (z <= z_high))]
    if cuts.rest_frame is not None:
        inside = _in_rest_frame(stack, cuts.rest_frame)
        tests.append(("pixels cut outside cuts.rest_frame", "outside cuts.rest_frame", inside))
    if cuts.outlier_sigma is not None:
        ordinary = is_ordinary(stack, settings, cuts.outlier_sigma)
        tests.append(("pixels masked as outliers", "nothing but outliers", ordinary))
        tests.append(("pixels masked as fill values", "nothing but fill values", ~_fill_values(stack)))
    if settings.as_lyspeq.outliers:
        ordinary = is_ordinary_to_lyspeq(stack)
        tests.append(("pixels masked as outliers by lyspeq's rule", "nothing but outliers", ordinary))

    good, counts = stack.ivar > 0, {}
    for note, reason, passes in tests:
        counts[note] = int((good & ~passes).sum()) * len(stack)
        good = good & passes
        if not good.any():
            raise Unusable(reason)
    if good.sum() < settings.min_pixels:
        raise Unusable(TOO_FEW_PIXELS)
    if cuts.min_snr is not None:
        snr = np.mean((1 + stack.deltas[0, good]) * np.sqrt(stack.ivar[good]))
        if settings.as_lyspeq.header_snr and isinstance(card := stack.cards.get("MEANSNR"), int | float):
            snr = card
        if snr < cuts.min_snr:
            raise Unusable("mean S/N below cuts.min_snr")
    tally.notes.update({note: count for note, count in counts.items() if count})
    return good


def chunk_pixels(wavelength: Array, good: Array, settings: Settings) -> list[Array]:
    """The good pixels in as many pieces of equal length in v, up to `chunks`, as have `min_pixels`."""
    if settings.as_lyspeq.max_forest_length is not None:
        return split_by_length(velocity(wavelength), good, settings)
    pixels = np.flatnonzero(good)
    kept = velocity(wavelength[pixels])
    if settings.chunk_length is not None:
        return chunks_by_length(kept, pixels, settings.chunk_length, settings.min_pixels)
    for count in range(min(settings.chunks, len(pixels) // settings.min_pixels), 1, -1):
        boundaries = np.linspace(kept[0], kept[-1], count + 1)[1:-1] + _NUDGE_KMS
        chunks = np.split(pixels, np.searchsorted(kept, boundaries))
        if min(map(len, chunks)) >= settings.min_pixels:
            return chunks
    return [pixels]


def _fill_values(stack: ForestStack) -> Array:
    """None in a forest that is mostly one value: that is a test or a forecast, and keeps its warning."""
    searched = (stack.ivar > 0) & (stack.ivar < 1 / LEAST_NOISE)
    fills = is_fill(stack.deltas[:1], searched)[0]
    return np.asarray(fills & (2 * fills.sum() < searched.sum()))


def _in_rest_frame(stack: ForestStack, limits: tuple[float, float]) -> Array:
    if stack.z_qso is None or not stack.z_qso > 0:
        raise QmleError(
            f"{stack.source}: cuts.rest_frame needs the quasar's redshift, and there is none; give it as "
            "Z_QSO in the file, or in a table of NAME and Z_QSO named by `input.catalogue`"
        )
    rest = stack.wavelength / (1 + stack.z_qso)
    return (rest >= limits[0]) & (rest <= limits[1])
