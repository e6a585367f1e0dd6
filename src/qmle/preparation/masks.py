"""Mask the intervals and absorbers that `masks` lists, in forests from any source."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.selection import Masks
from qmle.theory.absorbers import LYMAN_ALPHA, LYMAN_BETA
from qmle.units import Array, redshift

# Dividing by less than this would magnify every error of the absorber's profile a hundred times.
_LEAST_TRANSMISSION = 0.01

_Absorber = tuple[float, float]
"""z and log₁₀ N_HI."""


def has_absorbers(stack: ForestStack, masks: Masks) -> bool:
    """If so, its forests no longer share a geometry."""
    absorbers = masks.absorbers
    return absorbers is not None and any(absorbers.of_quasar(id_) for id_ in stack.ids.tolist())


def with_masks(stack: ForestStack, settings: Settings, tally: Tally) -> ForestStack:
    """Set `ivar` to 0 under the masks, and divide out damping wings. A stack with absorbers holds one forest.

    Only pixels that the z bins and `cuts.rest_frame` would keep are counted.
    """
    masks = settings.masks
    if not masks.are_set:
        return stack
    absorbers = [] if masks.absorbers is None else masks.absorbers.of_quasar(int(stack.ids[0]))
    if absorbers:
        tally.add(findings.FORESTS_WITH_ABSORBERS, len(stack))
    transmission = _transmission(stack.wavelength, absorbers if masks.correct_wings else [])
    under_mask = {
        findings.MASKED_OBSERVED: _inside(stack.wavelength, masks.observed),
        findings.MASKED_REST_FRAME: _inside(stack.wavelength, _observed_intervals(stack, masks)),
        findings.MASKED_ABSORBERS: _inside(stack.wavelength, _cores(absorbers, masks.absorber_width))
        | (transmission < _LEAST_TRANSMISSION),
    }
    good = stack.ivar > 0
    in_forest = _in_forest(stack, settings)
    for note, masked in under_mask.items():
        tally.add(note, np.count_nonzero(good & in_forest & masked) * len(stack))
        good &= ~masked

    stack = replace(stack, ivar=np.where(good, stack.ivar, 0.0))
    if absorbers and masks.correct_wings:
        stack = _with_flux_divided(stack, np.where(good, transmission, 1.0))
    if settings.input.mean_flux == "measured" and len(stack) == 1 and (good & in_forest).any():
        # The reader's mean was taken over the masked pixels too.
        mean = 1 + stack.deltas[0, good & in_forest].mean()
        stack = _with_flux_divided(stack, mean) if mean > 0 else stack
    return stack


def listed_masks_may_differ(stack: ForestStack, settings: Settings) -> bool:
    """Whether `with_masks` must get the forests of this stack one by one."""
    masks = settings.masks
    return masks.are_set and (settings.input.mean_flux == "measured" or has_absorbers(stack, masks))


def _with_flux_divided(stack: ForestStack, divisor: Array | float) -> ForestStack:
    return replace(stack, deltas=(1 + stack.deltas) / divisor - 1, ivar=stack.ivar * divisor**2)


def _inside(wavelength: Array, intervals: Array | tuple[tuple[float, float], ...]) -> Array:
    """A pixel lies in as many intervals as have begun before it and not ended. They may overlap."""
    lows, highs = np.sort(np.reshape(intervals, (-1, 2)), axis=0).T
    return np.searchsorted(lows, wavelength, "right") > np.searchsorted(highs, wavelength, "left")


def _observed_intervals(stack: ForestStack, masks: Masks) -> Array:
    if not masks.rest_frame:
        return np.empty((0, 2))
    if stack.z_qso is None or not stack.z_qso > 0:
        raise QmleError(
            f"{stack.source}: masks.rest_frame needs the quasar's redshift, and there is none; "
            "give it as Z_QSO in the file, or in a table named by `input.catalogue`"
        )
    return np.array(masks.rest_frame) * (1 + stack.z_qso)


def _cores(absorbers: list[_Absorber], width_scale: float) -> Array:
    """Each line's equivalent width about its centre, shape (lines, 2)."""
    cores = []
    for z, log_nhi in absorbers:
        for line in (LYMAN_ALPHA, LYMAN_BETA):
            half_width = width_scale * line.equivalent_width(z, log_nhi) / 2
            cores.append((line.centre(z) - half_width, line.centre(z) + half_width))
    return np.array(cores)


def _transmission(wavelength: Array, absorbers: list[_Absorber]) -> Array:
    """At the edge of a core it is still only exp(−1/π) = 0.73."""
    depth = np.zeros(len(wavelength))
    for z, log_nhi in absorbers:
        for line in (LYMAN_ALPHA, LYMAN_BETA):
            depth += line.wing_depth(wavelength, z, log_nhi)
    return np.exp(-depth)


def _in_forest(stack: ForestStack, settings: Settings) -> Array:
    z = redshift(stack.wavelength)
    low, high = settings.bins.z_range
    inside = (z >= low) & (z <= high)
    if settings.cuts.rest_frame is not None and stack.z_qso is not None:
        inside &= _inside(stack.wavelength / (1 + stack.z_qso), (settings.cuts.rest_frame,))
    return inside
