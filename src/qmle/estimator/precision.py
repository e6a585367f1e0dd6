"""When single precision will do. It halves the time of dense algebra."""

import numpy as np

from qmle.preparation.geometry import Geometry
from qmle.units import Array

# Rounding grows with a pixel's variance over its noise. At this ratio it reaches 2e-4 of b + t in single
# bins, and their mean is off by 2e-6, which no survey would show.
_MOST_VARIANCE_OVER_NOISE = 30
# Below this size, dense algebra in single precision beats the low-rank halves, which need double.
_FEWEST_PIXELS_BY_HALVES = 520


def least_precision(variance: Array, geometry: Geometry, accuracy: int) -> type:
    noisy = (variance <= _MOST_VARIANCE_OVER_NOISE * geometry.weight_noise).all()
    return np.float32 if noisy and accuracy == 1 else np.float64


def storage(precision: type, geometry: Geometry, *, compresses: bool) -> type:
    """The precision in which C and C⁻¹ are kept, given the least that will do."""
    return np.float64 if compresses and len(geometry.v) >= _FEWEST_PIXELS_BY_HALVES else precision
