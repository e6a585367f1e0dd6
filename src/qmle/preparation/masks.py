"""Masking the intervals and absorbers that the settings under `masks` list, in forests from any source."""

from dataclasses import replace

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation.cuts import required_z_qso
from qmle.quasar_index import SoughtQuasar, position_in
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.absorber_list import SAME_REDSHIFT, Absorbers
from qmle.settings.selection import Masks
from qmle.theory.absorbers import LYMAN_ALPHA, LYMAN_BETA, Absorber, distinct_absorbers
from qmle.units import Array

# Dividing by less than this would magnify every error of the absorber's profile a hundred times.
_LEAST_TRANSMISSION = 0.01


def with_masks(stack: ForestStack, settings: Settings, tally: Tally) -> ForestStack:
    """Set `ivar` to 0 under the masks, and divide out damping wings. A stack with absorbers holds one forest.

    Only pixels that the z bins and `cuts.rest_frame` would keep are counted.
    """
    masks = settings.masks
    if not masks.are_set:
        return stack
    absorbers = [] if masks.absorbers is None else _absorbers_of(stack, masks.absorbers, tally)
    transmission = _transmission(stack.wavelength, absorbers if masks.correct_wings else [])
    in_cores = _inside(stack.wavelength, _cores(absorbers, masks.absorber_width))
    under_mask = {
        findings.MASKED_OBSERVED: _inside(stack.wavelength, masks.observed),
        findings.MASKED_REST_FRAME: _inside(stack.wavelength, _redshifted_intervals(stack, masks)),
        findings.MASKED_ABSORBERS: in_cores | (transmission < _LEAST_TRANSMISSION),
    }
    good = stack.ivar > 0
    in_forest = settings.in_forest(stack.wavelength, stack.z_qso)
    for note, masked in under_mask.items():
        tally.add(note, np.count_nonzero(good & in_forest & masked) * len(stack))
        good &= ~masked

    stack = replace(stack, ivar=np.where(good, stack.ivar, 0.0))
    if absorbers and masks.correct_wings:
        stack = with_flux_divided(stack, np.where(good, transmission, 1.0))
    if settings.input.mean_flux == "measured" and len(stack) == 1 and (good & in_forest).any():
        # The reader divided by a mean that included the pixels which are masked now.
        mean = 1 + stack.deltas[0, good & in_forest].mean()
        if mean > 0:
            stack = with_flux_divided(stack, mean)
    return stack


def listed_masks_may_differ(stack: ForestStack, settings: Settings) -> bool:
    """Whether `with_masks` could treat the forests of this stack differently, and must get them singly."""
    masks = settings.masks
    return masks.are_set and (settings.input.mean_flux == "measured" or _has_absorbers(stack, masks))


def count_rows_met(stack: ForestStack, settings: Settings, tally: Tally) -> None:
    """Count the intervals and absorbers that meet a stack's first forest, unless `tally` has them already."""
    masks = settings.masks
    if not masks.are_set:
        return
    pixels = np.sort(stack.wavelength[(stack.ivar > 0) & settings.in_forest(stack.wavelength, stack.z_qso)])
    tally.add_rows(findings.OBSERVED_MET, _holding_any(pixels, np.array(masks.observed)))
    if stack.z_qso is not None:
        redshifted = np.array(masks.rest_frame) * (1 + stack.z_qso)
        tally.add_rows(findings.REST_FRAME_MET, _holding_any(pixels, redshifted))
    if masks.absorbers is None:
        return
    for row in masks.absorbers.rows_of(_quasar_of(stack, int(stack.ids[0]))).rows:
        z, log_nhi = masks.absorbers.z[row], masks.absorbers.log_nhi[row]
        tally.add_rows(findings.ABSORBERS_MATCHED, [row])
        if stack.z_qso is not None and abs(z - stack.z_qso) < SAME_REDSHIFT:
            tally.add_rows(findings.ABSORBERS_AT_QUASAR, [row])
        # Deltas may lack the pixels of the core already, so the forest's whole span counts.
        blue, red = _cores([(z, log_nhi)], masks.absorber_width).T
        if len(pixels) and np.any((red >= pixels[0]) & (blue <= pixels[-1])):
            tally.add_rows(findings.ABSORBERS_MET, [row])


def _holding_any(sorted_pixels: Array, intervals: Array) -> list[int]:
    """The numbers of the intervals [low, high] that hold at least one of the pixels."""
    lows, highs = np.reshape(intervals, (-1, 2)).T
    holds_one = sorted_pixels.searchsorted(highs, "right") > sorted_pixels.searchsorted(lows, "left")
    return np.flatnonzero(holds_one).tolist()


def _absorbers_of(stack: ForestStack, listed: Absorbers, tally: Tally) -> list[Absorber]:
    """The absorbers towards the quasar of a stack's first forest. One that is listed twice comes once."""
    quasar = _quasar_of(stack, int(stack.ids[0]))
    if listed.ra and quasar.position is None:
        tally.add(findings.NO_POSITION, len(stack))
    match = listed.rows_of(quasar)
    if match.is_misplaced:
        tally.add(findings.MISPLACED_ABSORBERS, len(stack), stack.source)
    if match.rows:
        tally.add(findings.FORESTS_WITH_ABSORBERS, len(stack))
    absorbers = distinct_absorbers((listed.z[row], listed.log_nhi[row]) for row in match.rows)
    tally.add(findings.ABSORBERS_MERGED, len(match.rows) - len(absorbers))
    return absorbers


def _has_absorbers(stack: ForestStack, masks: Masks) -> bool:
    listed = masks.absorbers
    return listed is not None and any(
        listed.rows_of(_quasar_of(stack, id_)).rows for id_ in stack.ids.tolist()
    )


def _quasar_of(stack: ForestStack, id_: int) -> SoughtQuasar:
    return SoughtQuasar(id=id_, position=position_in(stack.cards))


def with_flux_divided(stack: ForestStack, divisor: Array | float) -> ForestStack:
    """The stack with its flux 1 + δ, and the noise of that, divided by a number or by one for each pixel."""
    return replace(stack, deltas=(1 + stack.deltas) / divisor - 1, ivar=stack.ivar * divisor**2)


def _inside(wavelength: Array, intervals: Array | tuple[tuple[float, float], ...]) -> Array:
    """Which wavelengths lie in any of the closed intervals [low, high], which may overlap."""
    lows, highs = np.sort(np.reshape(intervals, (-1, 2)), axis=0).T
    begun = np.searchsorted(lows, wavelength, "right")
    ended = np.searchsorted(highs, wavelength, "left")
    return begun > ended


def _redshifted_intervals(stack: ForestStack, masks: Masks) -> Array:
    """The intervals of `masks.rest_frame` in observed Å, shape (intervals, 2)."""
    if not masks.rest_frame:
        return np.empty((0, 2))
    return np.array(masks.rest_frame) * (1 + required_z_qso(stack, "masks.rest_frame"))


def _cores(absorbers: list[Absorber], width_scale: float) -> Array:
    """The intervals in Å to mask, shape (lines, 2): `width_scale` equivalent widths about each line."""
    cores = []
    for z, log_nhi in absorbers:
        for line in (LYMAN_ALPHA, LYMAN_BETA):
            half_width = width_scale * line.equivalent_width(z, log_nhi) / 2
            cores.append((line.centre(z) - half_width, line.centre(z) + half_width))
    return np.array(cores)


def _transmission(wavelength: Array, absorbers: list[Absorber]) -> Array:
    """The share of light that the damping wings pass. At a core's edge it is only exp(−1/π) = 0.73."""
    depth = np.zeros(len(wavelength))
    for z, log_nhi in absorbers:
        for line in (LYMAN_ALPHA, LYMAN_BETA):
            depth += line.wing_depth(wavelength, z, log_nhi)
    return np.exp(-depth)
