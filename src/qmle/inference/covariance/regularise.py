"""Taking the noise out of a bootstrap covariance. See docs/explanation/covariance.md, "Regularisation".

A variance that follows its own noise is small where the power came out low, and so biases a fit low.
So the covariance is rebuilt from three parts, in the basis where F⁻¹ is the identity:

1. a variance that is a smooth function of k in each z bin;
2. the scatter of a few smooth shapes, which is where a forest that is not Gaussian shows;
3. any single element that stands far out of the noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import linalg

from qmle.units import Array

# The smooth shapes of a z bin are the power times this many polynomials in k, and the noise power.
_POLYNOMIAL_SHAPES = 5
# A variance from n quasars has a relative variance of c / n. The worst c is that of a band with one Fourier
# mode in each forest. The usual c is that of a band with three, as DESI's have.
_WORST_VARIANCE_NOISE = 14
_USUAL_VARIANCE_NOISE = 6
# The smooth variance gains a degree only where that lowers its χ² by this much, which is 2σ.
_CHI2_PER_DEGREE = 4
_HIGHEST_DEGREE = 8
# A correlation between two kinds of shape, or a single element, is kept if it is this many σ of the noise.
# Single elements are many, so they must stand out further.
_SIGNIFICANT_CORRELATION_OF_SHAPES = 3
_SIGNIFICANT_ELEMENT = 5
# A variance below the Gaussian one is believed from this many σ on, and never from fewer quasars than this.
_SIGNIFICANT_DEFICIT = 4
_FEWEST_QUASARS_FOR_DEFICIT = 100
# No combination of bins gets less than this share of the smooth variance.
_LEAST_SHARE = 0.25
# This share of the Gaussian variance keeps matrices positive. It is above rounding, and too small to matter.
_TINY = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    """What is known of the band powers without resampling. Vectors have one entry per measured bin."""

    gaussian: Array
    """F⁻¹, shape (bins, bins)."""
    k: Array
    z: Array
    power: Array
    """A model power of about the right shape. One that followed the data would bias a fit low again."""
    noise_power: Array
    quasars: Array
    """The effective number of quasars behind each bin."""

    def z_bins(self) -> list[Array]:
        """The indices of each z bin's bands."""
        return [np.flatnonzero(self.z == z) for z in np.unique(self.z)]

    def k_position(self, bands: Array) -> Array:
        """A coordinate from −1 to 1 for the bands of one z bin, in which polynomials are fitted.

        Half of it is ln k and half is the band's number, so that neither end is crowded.
        """
        log_k = np.log(self.k[bands])
        by_log_k = (log_k - log_k[0]) / (np.ptp(log_k) or 1)
        return by_log_k + np.linspace(0, 1, len(bands)) - 1


@dataclass(frozen=True, eq=False)
class _SmoothShapes:
    """The smooth ways in which the bands of a z bin can move together."""

    vectors: Array
    """Orthonormal columns, shape (bins, shapes)."""
    kind: Array
    """For each shape, the degree of its polynomial, or `_POLYNOMIAL_SHAPES` if it is the noise power."""
    first_bin: Array
    """For each shape, the first bin of the z bin to which it belongs."""


@dataclass(frozen=True, eq=False)
class _SmoothVariance:
    """A variance in every bin that is smooth in k, and the largest relative error that it can have."""

    value: Array
    error: Array


def regularised_covariance(raw: Array, reference: Reference) -> Array:
    """A positive definite estimate of the covariance of which `raw` is a noisy sample.

    No combination of bins gets less than its Gaussian variance by chance.
    """
    whiten, unwhiten = _whitening(reference.gaussian)
    white = whiten @ raw @ whiten.T + _TINY * np.eye(len(raw))

    # A wrong fiducial changes the variance by orders of magnitude along k. Take most of that out first.
    level = _smooth_variance(np.diag(white), reference.quasars, reference, highest_degree=2).value
    levelled = _in_units_of(level, white)
    shapes = _smooth_shapes(reference, whiten / np.sqrt(level)[:, None])

    rough_variance, samples = _apart_from_shapes(levelled, shapes, reference)
    variance = _smooth_variance(rough_variance * level, samples, reference, _HIGHEST_DEGREE)
    model = np.diag(variance.value / level)
    model += _excess_of_shapes(levelled, model, shapes, samples)
    model += _outstanding_elements(levelled, model, samples)

    floor = np.maximum(_LEAST_SHARE * variance.value, _gaussian_floor(variance, reference.quasars))
    factor = unwhiten @ _root_above(floor, _in_units_of(1 / level, model))
    return factor @ factor.T


def _whitening(covariance: Array) -> tuple[Array, Array]:
    """The matrix W for which W C Wᵀ = 1, and its inverse.

    W is built from a symmetric root, which keeps each whitened bin close to its own k and z.
    """
    error = np.sqrt(np.diag(covariance))
    values, vectors = _eigen(_in_units_of(error**2, covariance))
    root = np.sqrt(np.maximum(values, _TINY))
    whiten = (vectors / root) @ vectors.T / error
    unwhiten = error[:, None] * ((vectors * root) @ vectors.T)
    return whiten, unwhiten


def _in_units_of(variance: Array, covariance: Array) -> Array:
    """The covariance with each element C_ab divided by √(variance_a variance_b)."""
    return covariance / np.sqrt(np.outer(variance, variance))


def _smooth_variance(
    variance: Array, samples: Array, reference: Reference, highest_degree: int
) -> _SmoothVariance:
    """Fit a polynomial through ln variance in each z bin, of the lowest degree that the data allow.

    `samples` is the effective number of samples behind each bin's variance.
    """
    value, error = np.empty_like(variance), np.empty_like(variance)
    for bands in reference.z_bins():
        degree = min(highest_degree, len(bands) - 1)
        weight = np.sqrt(samples[bands] / _USUAL_VARIANCE_NOISE)
        polynomials = np.linalg.qr(weight[:, None] * legvander(reference.k_position(bands), degree)).Q
        # The polynomials are orthonormal, so each lowers χ² by the square of its coefficient.
        coefficients = (weight * np.log(variance[bands])) @ polynomials
        used = 1 + int(np.argmax(np.cumsum(coefficients**2 - _CHI2_PER_DEGREE)))
        curve = np.exp(polynomials[:, :used] @ coefficients[:used] / weight)
        # The mean of a logarithm is below the logarithm of the mean.
        value[bands] = curve * np.average(variance[bands] / curve, weights=weight**2)
        leverage = np.sum(polynomials[:, :used] ** 2, axis=1)
        error[bands] = np.sqrt(_WORST_VARIANCE_NOISE * leverage / samples[bands])
    return _SmoothVariance(value, error)


def _smooth_shapes(reference: Reference, transform: Array) -> _SmoothShapes:
    """The smooth shapes of every z bin after `transform`, each made orthogonal to the simpler ones."""
    shapes: list[tuple[int, int, Array]] = []
    for bands in reference.z_bins():
        polynomials = legvander(reference.k_position(bands), _POLYNOMIAL_SHAPES - 1).T
        candidates = [*(reference.power[bands] * polynomials), reference.noise_power[bands]]
        present = [(kind, shape) for kind, shape in enumerate(candidates) if shape.any()]
        # A z bin has no more independent shapes than bands.
        for kind, shape in present[: len(bands)]:
            shapes.append((kind, bands[0], transform[:, bands] @ shape))
    # QR makes each column orthogonal to those before it, so the simplest kinds must come first.
    shapes.sort(key=lambda shape: shape[:2])
    kinds, first_bins, columns = zip(*shapes, strict=True)
    vectors = np.linalg.qr(np.array(columns).T).Q
    return _SmoothShapes(vectors, np.array(kinds), np.array(first_bins))


def _apart_from_shapes(covariance: Array, shapes: _SmoothShapes, reference: Reference) -> tuple[Array, Array]:
    """Each bin's variance without the smooth shapes, and the number of samples behind it.

    Without the shapes, the correlations between bands are noise, of variance 1 / samples. That is fewer
    samples than quasars if some quasars outweigh the rest, or if the realisations are few.
    """
    projector = np.eye(len(covariance)) - shapes.vectors @ shapes.vectors.T
    rough = projector @ covariance @ projector
    # Where the shapes leave nothing of a bin, any variance will do, since they then restore the right one.
    share = np.diag(projector) + _TINY
    variance = (np.diag(rough) + _TINY * np.diag(covariance)) / share
    noise = _in_units_of(variance, rough) - projector

    samples = reference.quasars.copy()
    for bands in reference.z_bins():
        pairs = np.ix_(bands, bands)
        spread = share[bands] / np.sqrt(samples[bands])
        expected = np.triu(np.outer(spread, spread), 1).sum()
        found = np.triu(noise[pairs] ** 2, 1).sum()
        samples[bands] /= max(found / (expected + _TINY), 1)
    return variance, samples


def _excess_of_shapes(covariance: Array, model: Array, shapes: _SmoothShapes, samples: Array) -> Array:
    """The covariance that the smooth shapes have beyond `model`.

    A correlation between shapes of different kinds is kept only if it stands out of the noise.
    """
    found = shapes.vectors.T @ covariance @ shapes.vectors
    excess = found - shapes.vectors.T @ model @ shapes.vectors
    significance = _in_units_of(np.diag(found) / np.sqrt(samples[shapes.first_bin]), excess)
    kept = _share_to_keep(significance / _SIGNIFICANT_CORRELATION_OF_SHAPES)
    kept[shapes.kind[:, None] == shapes.kind] = 1
    return shapes.vectors @ (kept * excess) @ shapes.vectors.T


def _outstanding_elements(covariance: Array, model: Array, samples: Array) -> Array:
    """The elements of `covariance − model` that are too large to be noise. With enough quasars, all are."""
    rest = covariance - model
    variance = np.maximum(np.diag(model), np.diag(covariance))
    significance = _in_units_of(variance / np.sqrt(samples), rest)
    significance[np.diag_indices_from(rest)] /= np.sqrt(_USUAL_VARIANCE_NOISE)
    return rest * _share_to_keep(significance / _SIGNIFICANT_ELEMENT)


def _share_to_keep(size: Array) -> Array:
    """How much to keep of a value that is `size` times its threshold of significance.

    The share is 0 up to a size of 1, and then rises quickly to 1. A step would make the result jump
    with rounding.
    """
    return 1 - np.maximum(abs(size), 1) ** -4.0


def _gaussian_floor(variance: _SmoothVariance, quasars: Array) -> Array:
    """The least variance that each bin may get, in units of the Gaussian variance.

    It is 1, but falls to 0 where the variance is clearly below the Gaussian one, as it is when the
    fiducial is too high.
    """
    deficit = np.maximum(1 - variance.value, 0) / variance.error
    enough_quasars = quasars >= _FEWEST_QUASARS_FOR_DEFICIT
    belief = np.where(enough_quasars, np.clip(deficit - _SIGNIFICANT_DEFICIT, 0, 1), 0)
    return 1 + _TINY - belief


def _root_above(floor: Array, covariance: Array) -> Array:
    """A matrix L for which L Lᵀ is `covariance`, raised in any direction where that is below `floor`."""
    values, vectors = _eigen(_in_units_of(floor, covariance))
    return np.sqrt(floor)[:, None] * vectors * np.sqrt(np.maximum(values, 1))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix."""
    try:
        return linalg.eigh(matrix, driver="evd")
    except linalg.LinAlgError:
        # The fast driver now and then fails on many equal eigenvalues, as a smooth variance has.
        return linalg.eigh(matrix, driver="ev")
