"""The three matrices M whose traces Tr(Q M) are d, b and t (paper, equations 4 to 6).

Each function gives an upper triangle, of shape (pixels, pixels).
"""

import numpy as np

from qmle.estimator.covariance import Covariance
from qmle.estimator.weights import Weights
from qmle.numerics.low_rank import gram
from qmle.preparation.geometry import Geometry
from qmle.units import Array

# Products in single precision are twice as fast. Their rounding grows with a pixel's variance over its
# noise. Up to this ratio it stays below 1e-5 of b + t, which no number of forests would show.
_MOST_VARIANCE_OVER_NOISE = 30
# Spectra are summed in blocks of this many, and the blocks in double precision.
_FORESTS_AT_ONCE = 2048
# So many spectra tell their variance well enough to choose the precision.
_FORESTS_FOR_VARIANCE = 256


def weighted_data(weights: Weights, deltas: Array, geometry: Geometry, accuracy: int) -> Array:
    """Σ y yᵀ with y = C⁻¹ δ. For many forests it is cheaper to sum δ δᵀ, and to weight once."""
    count, pixels = deltas.shape
    if count <= 2 * pixels:
        return gram(deltas @ weights.inverse)
    variance = np.square(deltas[:_FORESTS_FOR_VARIANCE]).mean(axis=0)
    precision = np.promote_types(deltas.dtype, _precision(variance, geometry, accuracy))
    total = np.zeros((pixels, pixels))
    for start in range(0, count, _FORESTS_AT_ONCE):
        total += gram(deltas[start : start + _FORESTS_AT_ONCE].astype(precision, copy=False))
    # Rounding here would not average out, and would make d depend on the batches.
    return weights.upper_around(total)


def weighted_noise(covariance: Covariance, geometry: Geometry, accuracy: int) -> Array:
    """C⁻¹ N C⁻¹."""
    precision = _precision(covariance.variance, geometry, accuracy)
    return covariance.weights.around_diagonal(geometry.noise, precision)


def weighted_signal(covariance: Covariance, geometry: Geometry, accuracy: int) -> Array:
    """C⁻¹ S C⁻¹."""
    weights = covariance.weights
    precision = _precision(covariance.variance, geometry, accuracy)
    if covariance.signal is not None:
        return weights.upper_around(covariance.signal.astype(precision, copy=False))
    # C holds no θ. So S is C less the noise in it, which takes fewer matrix products.
    noise_part = weights.around_diagonal(geometry.weight_noise, precision)
    return np.subtract(weights.without_templates(), noise_part, out=noise_part)


def _precision(variance: Array, geometry: Geometry, accuracy: int) -> type:
    noisy = (variance <= _MOST_VARIANCE_OVER_NOISE * geometry.weight_noise).all()
    return np.float32 if noisy and accuracy == 1 else np.float64
