"""Pixels that cannot be forest: spikes and fill values. No fiducial enters, so a wrong one cannot mislead."""

from dataclasses import dataclass

import numpy as np

from qmle.units import LYA_ANGSTROM, Array

# The variance of δ in the forest is about this at z = 2.4, and grows as this power of 1 + z.
_FOREST_VARIANCE, _PIVOT_REDSHIFT, _GROWTH = 0.15, 2.4, 3.5
# Gaussian pixels pass this once in 4 × 10¹¹, which is a thousand surveys like DESI.
_SPIKE_SIGMA = 7.0
_MEDIAN_OF_HALF_NORMAL = 0.6745
# Noise that is written with three digits repeats a value so often in under one pixel of 10⁹.
_LEAST_RUN = 6
# With less noise than this variance, saturated pixels of a mock may well be equal.
LEAST_NOISE = 1e-3**2
# Scattered fill values show where this many pixels, and this share of them, hold the same usual one.
_USUAL_FILLS, _LEAST_SCATTERED, _LEAST_SCATTERED_SHARE = (0.0, -1.0), 10, 0.03
# Of a large stack, so many forests are searched for fill values. Those come from a writer, and so in many.
_MOST_SEARCHED = 256
_PIXELS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class PixelFaults:
    """Each has the shape (forests,)."""

    peak: Array
    """The largest |δ|, in units of the scatter that is expected."""
    spikes: Array
    fills: Array
    """How many pixels are either."""


def expected_variance(wavelength: Array, noise: Array) -> Array:
    """Of δ in each pixel: the noise's, and a generous one of the forest."""
    growth = wavelength / (LYA_ANGSTROM * (1 + _PIVOT_REDSHIFT))
    return noise + _FOREST_VARIANCE * np.maximum(growth, 1) ** _GROWTH


def find_pixel_faults(
    deltas: Array, variance: Array, noise: Array, outlier_sigma: float | None
) -> PixelFaults:
    """`deltas` has the shape (forests, unmasked pixels). What `outlier_sigma` lets pass is no spike."""
    unit = (variance**-0.5).astype(deltas.dtype)
    peak = np.concatenate([abs(rows * unit).max(axis=1) for rows in in_cache_blocks(deltas)])
    limit = max(_SPIKE_SIGMA, outlier_sigma or 0)
    spikes = np.zeros(len(deltas), int)
    for row in np.flatnonzero(peak > limit):
        # If the whole forest is rougher than expected, its noise is at fault, and not single pixels.
        sizes = abs(deltas[row] * unit)
        roughness = max(np.median(sizes) / _MEDIAN_OF_HALF_NORMAL, 1)
        spikes[row] = np.count_nonzero(sizes > limit * roughness)
    fills = np.zeros(len(deltas), int)
    fills[:_MOST_SEARCHED] = np.count_nonzero(is_fill(deltas[:_MOST_SEARCHED], noise > LEAST_NOISE), axis=1)
    return PixelFaults(peak, spikes, fills)


def in_cache_blocks(deltas: Array) -> list[Array]:
    """A large stack in parts whose intermediate results stay in the cache. There is at least one."""
    rows = max(_PIXELS_AT_ONCE // deltas.shape[1], 1)
    return [deltas[start : start + rows] for start in range(0, max(len(deltas), 1), rows)]


def is_fill(deltas: Array, searched: Array) -> Array:
    """Which of the `searched` pixels hold a fill value, shape (forests, pixels)."""
    values = deltas.compress(searched, axis=1)
    found = np.zeros(values.shape, bool)
    least = max(_LEAST_SCATTERED, _LEAST_SCATTERED_SHARE * values.shape[1])
    for usual in _USUAL_FILLS:
        equal = values == usual
        found |= equal & (np.count_nonzero(equal, axis=1, keepdims=True) >= least)
    repeats = values[:, 1:] == values[:, :-1]
    for row in np.flatnonzero(np.count_nonzero(repeats, axis=1) >= _LEAST_RUN - 1):
        lengths = np.diff(np.flatnonzero(np.r_[True, ~repeats[row], True]))
        found[row] |= np.repeat(lengths >= _LEAST_RUN, lengths)
    fills = np.zeros(deltas.shape, bool)
    if found.any():
        fills[:, searched] = found
    return fills
