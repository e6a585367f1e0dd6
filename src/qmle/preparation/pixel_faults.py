"""Finding pixels that cannot be forest: spikes, and fill values that a writer put where it had no data.

The fiducial power does not enter these tests, so a wrong fiducial cannot mislead them.
"""

from dataclasses import dataclass

import numpy as np

from qmle.units import LYA_ANGSTROM, Array

# The variance of δ in the forest is about this at the pivot, and above it grows as this power of 1 + z.
_FOREST_VARIANCE = 0.15
_PIVOT_REDSHIFT = 2.4
_GROWTH_EXPONENT = 3.5
# One Gaussian pixel in 4 × 10¹¹ lies beyond this many σ, which is once in a thousand surveys like DESI.
_SPIKE_SIGMA = 7.0
_MEDIAN_OF_HALF_NORMAL = 0.6745

# This many equal values in a row are fill values. Even noise that is written with only three digits makes
# such a run in under one pixel of 10⁹.
_LEAST_RUN = 6
# Pixels with less noise than this variance are not searched: a mock's saturated ones may well be equal.
LEAST_NOISE = 1e-3**2
# These values are fills wherever they stand, if so many of a forest's pixels, and such a share, hold one.
_USUAL_FILLS = (0.0, -1.0)
_LEAST_SCATTERED = 10
_LEAST_SCATTERED_SHARE = 0.03
# Only so many forests of a stack are searched for fill values. A writer that makes them does so in many.
_MOST_SEARCHED = 256

# The intermediate arrays of this many pixels stay in the processor's cache.
_PIXELS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class PixelFaults:
    """What was found in each forest of a stack. Every array has the shape (forests,)."""

    peak: Array
    """The largest |δ|, in units of the scatter that is expected."""
    spikes: Array
    """The number of pixels that are spikes."""
    fills: Array
    """The number of pixels that hold a fill value."""


def find_pixel_faults(
    deltas: Array, variance: Array, noise: Array, outlier_sigma: float | None
) -> PixelFaults:
    """Count the spikes and fill values in `deltas`, which has the shape (forests, unmasked pixels).

    `variance` is each pixel's `expected_variance`, and `noise` the noise's part of it. A pixel that the cut
    at `outlier_sigma` lets pass is no spike.
    """
    inverse_scatter = (variance**-0.5).astype(deltas.dtype)
    peak = np.concatenate([abs(rows * inverse_scatter).max(axis=1) for rows in in_cache_blocks(deltas)])
    limit = max(_SPIKE_SIGMA, outlier_sigma or 0)
    spikes = np.zeros(len(deltas), int)
    for row in np.flatnonzero(peak > limit):
        # If the whole forest is rougher than expected, its noise is at fault, and not single pixels.
        sizes = abs(deltas[row] * inverse_scatter)
        roughness = max(np.median(sizes) / _MEDIAN_OF_HALF_NORMAL, 1)
        spikes[row] = np.count_nonzero(sizes > limit * roughness)
    fills = np.zeros(len(deltas), int)
    found = is_fill(deltas[:_MOST_SEARCHED], searched=noise > LEAST_NOISE)
    fills[:_MOST_SEARCHED] = np.count_nonzero(found, axis=1)
    return PixelFaults(peak, spikes, fills)


def expected_variance(wavelength: Array, noise: Array) -> Array:
    """The variance of δ in each pixel: that of the noise, plus a generous guess at that of the forest."""
    growth = wavelength / (LYA_ANGSTROM * (1 + _PIVOT_REDSHIFT))
    return noise + _FOREST_VARIANCE * np.maximum(growth, 1) ** _GROWTH_EXPONENT


def in_cache_blocks(deltas: Array) -> list[Array]:
    """The rows of `deltas` in blocks whose intermediate results stay in the cache. There is at least one."""
    rows = max(_PIXELS_AT_ONCE // deltas.shape[1], 1)
    return [deltas[start : start + rows] for start in range(0, max(len(deltas), 1), rows)]


def is_fill(deltas: Array, searched: Array) -> Array:
    """Which of the `searched` pixels hold a fill value, shape (forests, pixels)."""
    values = deltas.compress(searched, axis=1)
    found = np.zeros(values.shape, bool)
    least = max(_LEAST_SCATTERED, _LEAST_SCATTERED_SHARE * values.shape[1])
    for usual in _USUAL_FILLS:
        equal = values == usual
        is_frequent = np.count_nonzero(equal, axis=1, keepdims=True) >= least
        found |= equal & is_frequent
    repeats = values[:, 1:] == values[:, :-1]
    for row in np.flatnonzero(np.count_nonzero(repeats, axis=1) >= _LEAST_RUN - 1):
        run_edges = np.flatnonzero(np.r_[True, ~repeats[row], True])
        lengths = np.diff(run_edges)
        found[row] |= np.repeat(lengths >= _LEAST_RUN, lengths)
    fills = np.zeros(deltas.shape, bool)
    if found.any():
        fills[:, searched] = found
    return fills
