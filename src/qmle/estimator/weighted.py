"""The three matrices M whose traces Tr(q M) are d, b and t (paper, equations 4 to 6).

With a resolution matrix, Q = R q Rᵀ, so the functions here return Rᵀ M R. Without one, q is Q. Each matrix is
returned as its upper triangle, in an array of shape (pixels, pixels). In a condensed piece, those are the
kept pixels.
"""

import numpy as np
from numpy.typing import DTypeLike

from qmle.estimator.bands import Bands
from qmle.estimator.inverse_covariance import Covariance, Weights, least_precision
from qmle.numerics.banded import apply_to_rows, sandwich
from qmle.numerics.block_diagonal import Noise
from qmle.numerics.low_rank import around_noise, around_symmetric, gram, mixed_product
from qmle.preparation.geometry import Geometry
from qmle.units import Array

# With more forests per pixel than this, it is cheaper to sum δ δᵀ first and apply C⁻¹ once.
_MANY_FORESTS_PER_PIXEL = 1.3
# δ δᵀ is summed in batches of this many forests, and the batches are added in double precision.
_FORESTS_AT_ONCE = 2048
# The variance of this many forests is known well enough to choose the precision.
_FORESTS_FOR_VARIANCE = 256


def weighted_data(weights: Weights, deltas: Array, bands: Bands, accuracy: int) -> Array:
    """The matrix for d: Σ y yᵀ over the forests, with y = C⁻¹ δ.

    C⁻¹ is always applied in double precision. Rounding there would not average out, and would make d depend
    on how the forests were batched.
    """
    deltas, geometry = bands.kept_data(deltas), bands.kept
    if not is_many(deltas):
        return gram(weighted_spectra(weights, deltas, geometry))
    total = summed_squares(deltas, precision_of_squares(deltas, geometry, accuracy))
    return _through_resolution(around_symmetric(weights.inverse.astype(float, copy=False), total), geometry)


def weighted_noise(covariance: Covariance, bands: Bands) -> Array:
    """The matrix for b: C⁻¹ N C⁻¹."""
    return _through_resolution(_around_noise(covariance, bands.noise), bands.kept)


def weighted_signal(covariance: Covariance, bands: Bands) -> Array:
    """The matrix for t: C⁻¹ S C⁻¹."""
    weights, precision = covariance.weights, covariance.precision
    if covariance.signal is not None:
        inverse: Array = weights.inverse.astype(precision, copy=False)
        signal: Array = covariance.signal.astype(precision, copy=False)
        weighted = around_symmetric(
            inverse, signal, 1 / np.sqrt(bands.kept.weight_noise), mixed=_is_mixed(covariance)
        )
        return _through_resolution(weighted, bands.kept)
    # C holds no θ, so S is C less the noise in it. That way takes fewer matrix products.
    noise_part = _around_noise(covariance, bands.weight_noise)
    whole = weights.without_templates().astype(noise_part.dtype, copy=False)
    return _through_resolution(np.subtract(whole, noise_part, out=noise_part), bands.kept)


def weighted_covariance(covariance: Covariance, bands: Bands) -> Array:
    """The matrix for b + t: C⁻¹ (S + N) C⁻¹, for the S and N inside C. It needs no N³ product."""
    return _through_resolution(covariance.weights.without_templates(), bands.kept)


def weighted_spectra(weights: Weights, deltas: Array, geometry: Geometry) -> Array:
    """Rᵀ C⁻¹ δ in double precision, shape (forests, pixels)."""
    weighted = deltas.astype(float, copy=False) @ weights.inverse
    if geometry.matrix is not None:
        apply_to_rows(geometry.transposed_matrix, weighted)
    return weighted


def expanded_spectra(weights: Weights, deltas: Array) -> Array | None:
    """C⁻¹ δ at all pixels of a condensed piece, as `Bands.traces` needs it. None for any other piece."""
    return None if weights.condensation is None else deltas @ weights.of_all_pixels


def is_many(deltas: Array) -> bool:
    """Whether there are so many forests that it pays to sum δ δᵀ before C⁻¹ is applied."""
    count, pixels = deltas.shape
    return bool(count > _MANY_FORESTS_PER_PIXEL * pixels)


def summed_squares(deltas: Array, precision: DTypeLike) -> Array:
    """The upper triangle of Σ δ δᵀ over the forests, with the products taken in `precision`."""
    total = np.zeros((deltas.shape[1], deltas.shape[1]))
    for start in range(0, len(deltas), _FORESTS_AT_ONCE):
        total += gram(deltas[start : start + _FORESTS_AT_ONCE].astype(precision, copy=False))
    return total


def precision_of_squares(deltas: Array, geometry: Geometry, accuracy: int) -> DTypeLike:
    """The lowest precision that is enough for `summed_squares`. It is never below that of `deltas`."""
    variance = np.square(deltas[:_FORESTS_FOR_VARIANCE]).mean(axis=0)
    return np.promote_types(deltas.dtype, least_precision(variance, geometry, accuracy))


def _around_noise(covariance: Covariance, noise: Noise) -> Array:
    """The upper triangle of C⁻¹ N C⁻¹, for either noise N."""
    inverse = covariance.weights.inverse
    if _is_mixed(covariance):
        return mixed_product(inverse, noise.times(inverse))
    return around_noise(inverse, noise, covariance.precision)


def _is_mixed(covariance: Covariance) -> bool:
    """Whether products with C⁻¹ are in mixed precision: in a condensed piece, once θ has made them dense."""
    return covariance.holds_theta and covariance.weights.condensation is not None


def _through_resolution(upper: Array, geometry: Geometry) -> Array:
    """The upper triangle of Rᵀ M R from that of M, or M itself where there is no resolution matrix."""
    return upper if geometry.matrix is None else sandwich(geometry.transposed_matrix, upper)
