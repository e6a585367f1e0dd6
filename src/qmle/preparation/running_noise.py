"""The noise by which the fits of the mean flux and of the continuum weight their pixels."""

import numpy as np

from qmle.units import Array

# The noise is smoothed over this many km/s to either side, so that it does not follow the flux.
_SMOOTHING_KMS = 3000.0
# A pixel whose variance is this many times the smoothed one keeps its own.
_NOISY_VARIANCE_RATIO = 3.0**2


def running_noise(v: Array, noise: Array) -> Array:
    """A running geometric mean of the variances at the increasing velocities `v` in km/s.

    Far noisier pixels, such as sky lines, keep their own variance.
    """
    first = np.searchsorted(v, v - _SMOOTHING_KMS)
    last = np.searchsorted(v, v + _SMOOTHING_KMS)
    cumulative = np.concatenate([[0], np.cumsum(np.log(noise))])
    smooth = np.exp((cumulative[last] - cumulative[first]) / (last - first))
    return np.where(noise > _NOISY_VARIANCE_RATIO * smooth, noise, smooth)
