"""Which quasars give the Fisher matrix under `fisher_sample`.

See docs/explanation/fast-algorithm.md, "F from a sample".

Each quasar gets a chance p that grows with its weight in the estimate, and is drawn by a hash of its ID.
The F of a drawn quasar counts 1/p times, so that the sum is that of the whole survey on average.
"""

from contextlib import suppress
from itertools import product

import numpy as np

from qmle.bins import Bins
from qmle.digest import digest
from qmle.forest import ForestStack
from qmle.preparation.split_groups import NoGroup, members_by_group
from qmle.records.breakdown import hashed_group
from qmle.settings import Settings
from qmle.units import C_KMS, Array, redshift

# A forest's weight is (1 + N/P)⁻² for its noise power N. These P, in km/s, span those from low to high k.
_SIGNAL_POWERS = (30.0, 1.0, 0.03)
# Each z bin keeps about this many quasars, or all that it has. A group of a split has larger errors, so it
# needs fewer.
_LEAST_QUASARS, _LEAST_IN_GROUP = 1000, 300
# No quasar stands for more than 1 / this many, in case its weight was misjudged.
_LEAST_CHANCE = 0.02
_DRAWS = 2**31
# The groups of quasars use salt 0, and random splits the positive ones.
_SALT = -2


def trait_count(settings: Settings) -> int:
    """How many `sampling_traits` a forest has."""
    return 0 if settings.fisher_sample is None else 3 + len(settings.splits)


def sampling_traits(stack: ForestStack, used: Array, settings: Settings) -> list[float]:
    """What the index keeps of a forest for the draw, given a mask of its `used` pixels.

    That is its lowest and highest redshift, its noise power in km/s, and a code for its group in each split.
    """
    if settings.fisher_sample is None:
        return []
    used = used & np.isfinite(stack.deltas[0] + stack.ivar)
    if used.sum() < 2:
        return [0.0] * trait_count(settings)
    wavelength = stack.wavelength[used]
    low, high = wavelength.min(), wavelength.max()
    # The mean flux is near one, unless a continuum has yet to be fitted.
    mean_flux = 1 + stack.deltas[0, used].mean() if settings.input.continuum else 1.0
    precision = stack.ivar[used].sum() * mean_flux**2
    noise_power = C_KMS * np.log(high / low) / max(precision, np.finfo(float).eps)
    return [*redshift(np.array([low, high])), noise_power, *_group_codes(stack, settings)]


def _group_codes(stack: ForestStack, settings: Settings) -> list[float]:
    """A number that stands for the forest's group in each split, or 0 where it has none."""
    codes = [0.0] * len(settings.splits)
    for place, split in enumerate(settings.splits):
        with suppress(NoGroup):
            (group,) = members_by_group(split, stack.ids, [stack], settings)
            codes[place] = int(digest(group)[:12], 16)
    return codes


def fisher_weights(ids: Array, traits: Array, settings: Settings) -> Array:
    """How many times the F of each forest counts, from its `sampling_traits`. It is 0 outside the sample."""
    if settings.fisher_sample is None or not len(ids):
        return np.ones(len(ids))
    quasars, quasar_of_forest = np.unique(ids, return_inverse=True)
    chance = np.bincount(quasar_of_forest, _chances(traits, settings.fisher_sample, settings.bins))
    chance = np.clip(chance, _LEAST_CHANCE, 1)
    is_drawn = hashed_group(quasars, _DRAWS, _SALT) < chance * _DRAWS
    return np.asarray((is_drawn / chance)[quasar_of_forest])


def _chances(traits: Array, share: float, bins: Bins) -> Array:
    """Each forest's chance, which may exceed one. Their mean is `share`, before rare bins are made up for."""
    z_low, z_high, noise_power, *codes = traits.T
    low, high = bins.z_position(z_low), bins.z_position(z_high)
    everyone = np.zeros(len(traits), int)
    groupings = [(everyone, _LEAST_QUASARS)]
    groupings += [(np.unique(code, return_inverse=True)[1], _LEAST_IN_GROUP) for code in codes]
    weights = [(z_high - z_low) / (1 + noise_power / power) ** 2 for power in _SIGNAL_POWERS]
    chance = share * len(traits) * np.mean([_share_of_group(weight, everyone) for weight in weights], axis=0)
    for z_bin in range(bins.shape[0]):
        part_in_bin = _mean_of_triangle(low - z_bin, high - z_bin)
        for weight, (groups, least) in product(weights, groupings):
            chance = np.maximum(chance, least * _share_of_group(weight * part_in_bin, groups))
    return np.asarray(chance)


def _share_of_group(weight: Array, groups: Array) -> Array:
    total = np.bincount(groups, weight)[groups]
    return np.divide(weight, total, out=np.zeros(len(weight)), where=total > 0)


def _mean_of_triangle(low: Array, high: Array) -> Array:
    """The mean of max(1 − |x|, 0) from `low` to `high`, which may be equal."""
    points = np.linspace(low, high, 9)
    return np.asarray(np.maximum(1 - abs(points), 0).mean(axis=0))
