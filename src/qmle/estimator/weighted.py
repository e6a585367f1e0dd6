"""The three matrices M whose traces Tr(q M) are d, b and t (paper, equations 4 to 6).

With a resolution matrix, Q = R q Rᵀ, and so each M lies between Rᵀ and R. Without one, q is Q. Each is given
as an upper triangle, of shape (pixels, pixels).
"""

import numpy as np
from numpy.typing import DTypeLike

from qmle.estimator.inverse_covariance import Covariance, Weights, least_precision
from qmle.numerics.banded import apply_to_rows, sandwich
from qmle.numerics.low_rank import gram
from qmle.preparation.geometry import Geometry
from qmle.units import Array

_MANY_FORESTS_A_PIXEL = 1.3
# Spectra are summed in blocks of this many, and the blocks in double precision.
_FORESTS_AT_ONCE = 2048
# So many spectra tell their variance well enough to choose the precision.
_FORESTS_FOR_VARIANCE = 256


def weighted_data(weights: Weights, deltas: Array, geometry: Geometry, accuracy: int) -> Array:
    """Σ y yᵀ with y = C⁻¹ δ. For many forests it is cheaper to sum δ δᵀ, and to weight once.

    The weighting is in double precision. Its rounding would not average out, and would tie d to the batches.
    """
    if not is_many(deltas):
        return gram(weighted_spectra(weights, deltas, geometry))
    total = summed_squares(deltas, precision_of_squares(deltas, geometry, accuracy))
    return _through_resolution(weights.upper_around(total), geometry)


def weighted_spectra(weights: Weights, deltas: Array, geometry: Geometry) -> Array:
    """Rᵀ C⁻¹ δ in double precision, shape (forests, pixels)."""
    weighted = deltas.astype(float, copy=False) @ weights.inverse
    if geometry.matrix is not None:
        apply_to_rows(geometry.transposed_matrix, weighted)
    return weighted


def is_many(deltas: Array) -> bool:
    """Whether it pays to sum δ δᵀ first."""
    count, pixels = deltas.shape
    return bool(count > _MANY_FORESTS_A_PIXEL * pixels)


def summed_squares(deltas: Array, precision: DTypeLike) -> Array:
    """The upper triangle of Σ δ δᵀ."""
    total = np.zeros((deltas.shape[1], deltas.shape[1]))
    for start in range(0, len(deltas), _FORESTS_AT_ONCE):
        total += gram(deltas[start : start + _FORESTS_AT_ONCE].astype(precision, copy=False))
    return total


def precision_of_squares(deltas: Array, geometry: Geometry, accuracy: int) -> DTypeLike:
    variance = np.square(deltas[:_FORESTS_FOR_VARIANCE]).mean(axis=0)
    return np.promote_types(deltas.dtype, least_precision(variance, geometry, accuracy))


def weighted_noise(covariance: Covariance, geometry: Geometry) -> Array:
    """C⁻¹ N C⁻¹."""
    return _through_resolution(
        covariance.weights.around_diagonal(geometry.noise, covariance.precision), geometry
    )


def weighted_signal(covariance: Covariance, geometry: Geometry) -> Array:
    """C⁻¹ S C⁻¹."""
    weights, precision = covariance.weights, covariance.precision
    if covariance.signal is not None:
        return _through_resolution(
            weights.upper_around(covariance.signal.astype(precision, copy=False)), geometry
        )
    # C holds no θ. So S is C less the noise in it, which takes fewer matrix products.
    noise_part = weights.around_diagonal(geometry.weight_noise, precision)
    whole = weights.without_templates().astype(noise_part.dtype, copy=False)
    return _through_resolution(np.subtract(whole, noise_part, out=noise_part), geometry)


def weighted_covariance(covariance: Covariance, geometry: Geometry) -> Array:
    """C⁻¹ (S + N) C⁻¹, for the S and N inside C. It needs no product of matrices."""
    return _through_resolution(covariance.weights.without_templates(), geometry)


def _through_resolution(upper: Array, geometry: Geometry) -> Array:
    """Rᵀ M R."""
    return upper if geometry.matrix is None else sandwich(geometry.transposed_matrix, upper)
