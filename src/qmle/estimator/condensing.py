"""Condensing a piece whose pixels are much finer than its highest band needs, as an echelle's are.

Every Q is then fixed by its values at a part of the pixels, and so is S between different segments. All
sums follow from the smaller matrices on those kept pixels. `numerics/condensation.py` defines the terms.
See docs/explanation/fast-algorithm.md, "Condensing".
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.signal import FiducialSignal
from qmle.estimator.worth_condensing import is_worth_condensing
from qmle.numerics.condensation import Condensation, Segment
from qmle.numerics.lag_grid import gauss_legendre
from qmle.numerics.pixel_pairs import mirror
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Longer segments keep a smaller share of their pixels, but cost more to condense.
_SEGMENT_PIXELS = 256
# A wave of unit amplitude within the bands is interpolated to this error, at a pixel of typical noise.
_WAVE_TOLERANCE = 1e-6
# The waves lie on Gauss-Legendre nodes in k, of which they need this many more than their phase does.
_SPARE_WAVES = 10
# S between a segment and a pixel outside is interpolated to this share of the two pixels' noise.
_SIGNAL_TOLERANCE = 1e-5
# The pixels outside that stand for all others lie at distances that grow by this factor.
_DISTANCE_RATIO = 1.4
# A z kernel's corner is not smooth, so this many pixels on either side of it are all kept.
_PIXELS_BESIDE_CORNER = 16
# A piece is left whole if a band's power is over this many times that of the noise.
_MOST_POWER_OVER_NOISE = 1e7
# Σ θQ brings the corners into C, where kept pixels cannot follow them. The change that this makes to the
# weights grows as the square of the power over the noise, so later iterations have stricter limits.
_PIXELS_BESIDE_CORNER_WITH_THETA = 64
_MOST_POWER_OVER_NOISE_WITH_THETA = 1e5
# A piece is left whole if a pixel outside a segment has this much correlation with its residual.
_MOST_CORRELATION = 1e-3


def condensed(bands: Bands, settings: Settings, theta: Array | None) -> Bands:
    """The same matrices Q on fewer pixels, or `bands` itself where that would not pay or would not hold.

    `theta` is the estimate that will enter C, if any. Raises LinAlgError unless the C of each segment is
    positive definite.
    """
    geometry = bands.geometry
    pays = is_worth_condensing(len(geometry.v), bands.k_edges[-1] / geometry.nyquist, settings)
    if not pays or geometry.matrix is not None:
        return bands
    if _is_too_strong(bands, settings, theta):
        return bands
    signal = FiducialSignal.of(geometry, bands.grid, settings)
    edges = _segment_edges(
        bands, _PIXELS_BESIDE_CORNER if theta is None else _PIXELS_BESIDE_CORNER_WITH_THETA
    )
    segments = [_segment(bands, signal, start, stop) for start, stop in pairwise(edges)]
    condensation = Condensation(segments)
    if not _holds_for_signal(condensation, signal, geometry.weight_noise):
        return bands
    return replace(bands, condensation=condensation)


def _is_too_strong(bands: Bands, settings: Settings, theta: Array | None) -> bool:
    """Whether the power lies so far above the noise that the small errors of condensing would show."""
    bins, geometry = bands.bins, bands.geometry
    power = fiducial_power(settings.fiducial, bins.k_centres, bins.z_centres)[bands.region]
    noise_power = geometry.noise_power
    if theta is None:
        return bool(power.max() > _MOST_POWER_OVER_NOISE * noise_power)
    return bool((power + abs(theta[bands.region])).max() > _MOST_POWER_OVER_NOISE_WITH_THETA * noise_power)


def _segment(bands: Bands, signal: FiducialSignal, start: int, stop: int) -> Segment:
    """Condense the pixels from `start` to `stop`."""
    geometry = bands.geometry
    noise = geometry.weight_noise
    before = start - _distances(start)[::-1]
    after = stop - 1 + _distances(len(noise) - stop)
    pixels = np.r_[before, start:stop, after]
    matrix = mirror(signal.between(pixels))
    own = slice(len(before), len(pixels) - len(after))
    typical_sigma = np.sqrt(np.median(noise))
    outside = np.delete(matrix[:, own], own, axis=0) / typical_sigma
    if bands.has_corner(geometry.v[start], geometry.v[stop - 1]):
        waves = np.diag(np.sqrt(noise[start:stop]))  # No pixel can stand in for another.
    else:
        waves = _waves(geometry.v[start:stop], bands.k_edges[-1]) * typical_sigma
    shapes = np.vstack([waves / _WAVE_TOLERANCE, outside / _SIGNAL_TOLERANCE])
    return Segment.of(shapes, matrix[own, own] + np.diag(noise[start:stop]), noise[start:stop])


def _holds_for_signal(condensation: Condensation, signal: FiducialSignal, noise: Array) -> bool:
    """Whether a segment's residual is uncorrelated with every later pixel, and not only with those sampled.

    That fails for a fiducial with fine structure above the bands. S depends mainly on the lag, so one full
    segment near the start answers for all.
    """
    early = list(condensation.placed())[: len(condensation.segments) // 4 + 1]
    own, _, segment = max(early, key=lambda placed: len(placed.segment.whitener))
    size = own.stop - own.start
    with_later = signal.between(np.arange(own.start, len(noise)), rows=size)[:, size:]
    correlations = segment.whitener @ with_later / np.sqrt(noise[own.stop :])
    return bool(abs(correlations).max(initial=0) < _MOST_CORRELATION)


def _segment_edges(bands: Bands, pixels_beside_corner: int) -> list[int]:
    """The first pixel of each segment, and then the number of pixels.

    A short segment lies around each corner of the z kernels, and those between are of equal length.
    """
    v, width = bands.geometry.v, bands.geometry.pixel_width
    beside = pixels_beside_corner * width
    corners = bands.corners
    breaks = np.unique(np.clip([v[0], *(corners - beside), *(corners + beside), v[-1]], v[0], v[-1]))
    starts = [
        np.linspace(low, high, math.ceil((high - low) / width / _SEGMENT_PIXELS), endpoint=False)
        for low, high in pairwise(breaks)
    ]
    return sorted({*np.searchsorted(v, np.concatenate(starts)).tolist(), len(v)})


def _distances(longest: int) -> Array:
    """Rising whole numbers from 1 to `longest`, which lie closest together at first."""
    if longest == 0:
        return np.zeros(0, int)
    count = math.ceil(math.log(longest, _DISTANCE_RATIO)) + 1
    return np.unique(np.rint(np.geomspace(1, longest, count)).astype(int))


def _waves(v: Array, k_max: float) -> Array:
    """Cosines and sines at the velocities `v`, as rows that span all waves up to `k_max`."""
    centred = v - (v[0] + v[-1]) / 2
    count = math.ceil(k_max * centred[-1] / 2) + _SPARE_WAVES
    nodes, weights = gauss_legendre(2 * count)
    phases = np.outer(k_max * (2 * nodes[count:] - 1), centred)
    amplitudes = np.sqrt(2 * weights[count:, None])
    return np.vstack([amplitudes * np.cos(phases), amplitudes * np.sin(phases)])
