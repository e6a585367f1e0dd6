"""The covariance C = S_fid + Σ θ Q + N of a piece, and its inverse (paper, section 3.1, step i).

Errors of the continuum are marginalised in C⁻¹ (paper, section 4.2). Their shapes along the forest are the
*templates*, the columns of T. C gains 𝒩 T Tᵀ, where the variance 𝒩 is infinite for exact projection.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import blas

from qmle.estimator.bands import Bands
from qmle.estimator.signal import FiducialSignal, signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.numerics import cholesky, low_rank
from qmle.numerics.block_diagonal import BlockDiagonal
from qmle.numerics.condensation import Condensation, ExpandedInverse, Inverse
from qmle.preparation.geometry import Geometry
from qmle.settings import Settings
from qmle.settings.estimation import Marginalize
from qmle.units import C_KMS, Array

# A flat negative θ under a steep fiducial can leave negative power in part of a band. C only weights
# the data, so the estimate stays unbiased when less of that θ is used. These shares are tried in turn.
_SHARES_OF_NEGATIVE_THETA = (1.0, 0.5, 0.0)

# Across one forest, polynomials in λ and in ln λ are nearly the same. Combinations of them that are smaller
# than this share of the largest are left out, as in lyspeq.
_LEAST_INDEPENDENT = 1e-6

# Single precision halves the time of dense algebra, but its rounding grows with a pixel's variance over its
# noise. At this ratio it reaches 2e-4 of b + t in single bins, and their mean is off by 2e-6, which no survey
# would show.
_MOST_VARIANCE_OVER_NOISE = 30
# Below this size, dense algebra in single precision beats the inverse by halves, which needs double.
_FEWEST_PIXELS_BY_HALVES = 520


@dataclass(frozen=True, eq=False)
class Weights:
    """The inverse covariance, with which the data are weighted, and its factors.

    C⁻¹ = Mᵀ (1 − U f Uᵀ) M, where M inverts the Cholesky factor of signal plus noise, and the term U f Uᵀ
    marginalises the templates.
    """

    whitener: cholesky.Whitener
    """The whitener M."""
    modes: Array
    """Uᵀ, shape (templates, pixels): orthonormal rows that span the whitened templates."""
    removed: Array
    """f: the share of each mode that is marginalised, which is 1 for exact projection."""
    pixel_modes: Array
    """Uᵀ M, shape (templates, pixels): the same modes, as they act on δ that is not whitened."""
    inverse: Array
    """C⁻¹ with both triangles filled, shape (pixels, pixels)."""
    condensation: Condensation | None
    """How the piece is condensed, if it is. The pixels of all arrays above are then the kept ones."""

    @classmethod
    def of(cls, covariance: Array, bands: Bands, marginalize: Marginalize, precision: type) -> Self:
        """Invert signal plus noise, given as the upper triangle of `covariance`, and marginalise.

        `covariance` is overwritten. Raises LinAlgError unless it is positive definite.
        """
        geometry = bands.kept
        whitener = cholesky.invert(covariance, geometry.weight_noise, precision)
        inverse = covariance  # `invert` has overwritten C with its inverse.
        if marginalize.log_wavelength_order is None:
            no_modes = np.zeros((0, len(inverse)))
            return cls(whitener, no_modes, np.zeros(0), no_modes, inverse, bands.condensation)

        # Woodbury's identity for C + 𝒩 T Tᵀ, in the basis of the whitened templates' singular vectors.
        # With a finite variance 𝒩 the templates are plain powers, which are too alike for single precision.
        template_type = inverse.dtype if marginalize.variance is None else float
        templates = continuum_templates(geometry, marginalize).T.astype(template_type, order="C")
        whitener.apply(templates)
        _, strength, modes = np.linalg.svd(templates, full_matrices=False)
        prior = 0.0 if marginalize.variance is None else 1 / marginalize.variance
        removed = strength**2 / (strength**2 + prior)
        pixel_modes = modes.copy()
        whitener.apply_transposed(pixel_modes)
        low_rank.add_product(inverse, -pixel_modes.T * removed, pixel_modes)
        return cls(whitener, modes, removed, pixel_modes, inverse, bands.condensation)

    @property
    def of_all_pixels(self) -> Inverse:
        """C⁻¹ as it acts on δ that is not condensed."""
        return self.inverse if self.condensation is None else ExpandedInverse(self.condensation, self.inverse)

    def whiten(self, rows: Array) -> Array:
        """The whitened rows Y, with Y Yᵀ = X C⁻¹ Xᵀ. It overwrites the single-precision rows X."""
        self.whitener.apply(rows)
        if not len(self.removed):
            return rows
        modes = self.modes.astype(np.float32)
        shrinkage = (1 - np.sqrt(1 - self.removed)).astype(np.float32)
        low_rank.add_product(rows, rows @ modes.T * -shrinkage, modes)
        return rows

    def around(self, upper: Array) -> Array:
        """C⁻¹ A C⁻¹ in full, from the upper triangle of a symmetric A."""
        return self.inverse @ blas.dsymm(1.0, upper.T, self.inverse.T, lower=1)

    def without_templates(self) -> Array:
        """C⁻¹ (S + N) C⁻¹ for the S and N inside C. It is C⁻¹ itself under exact projection."""
        if (self.removed == 1).all():
            return self.inverse
        leak = self.pixel_modes.T * np.sqrt(self.removed * (1 - self.removed))
        return self.inverse - leak @ leak.T


@dataclass(frozen=True, eq=False)
class Covariance:
    """An inverted covariance, with what else the sums need to know about C."""

    weights: Weights
    signal: Array | None
    """The upper triangle of S_fid. It may be None if C holds no θ, since t then follows from C⁻¹ and N."""
    precision: type
    """The lowest floating-point precision that is enough for products with C⁻¹."""
    eased: bool = False
    """Whether negative θ had to be scaled back to keep C positive definite."""
    holds_theta: bool = False
    """Whether Σ θQ is in C, as it is after the first iteration."""


def invert_covariance(
    bands: Bands, settings: Settings, theta: Array | None, watch: Stopwatch, *, keep_signal: bool = False
) -> Covariance:
    """Build C for the geometry of `bands`, and invert it. Raises LinAlgError unless it is positive definite.

    `theta`, shape (Nz, Nk), is the last iteration's smoothed estimate, or None in the first iteration.
    `keep_signal` keeps S_fid in the result even then.
    """
    geometry = bands.kept

    def add_noise_and_invert(signal: Array, kept_signal: Array | None) -> Covariance:
        with watch.step("inverse"):
            bands.weight_noise.add_to(signal)
            precision = least_precision(signal.diagonal(), geometry, settings.accuracy)
            if bands.condensation is not None:  # The limit for single precision holds for independent noise.
                precision = np.float64
            # The sharp edges of the bands in Σ θQ spoil C's low rank.
            stored = _storage_precision(precision, geometry, compresses=theta is None)
            weights = Weights.of(signal.astype(stored, copy=False), bands, settings.marginalize, precision)
            return Covariance(weights, kept_signal, precision)

    with watch.step("signal matrix"):
        fiducial = _kept_signal(bands, settings)
    if theta is None:
        return add_noise_and_invert(fiducial, kept_signal=fiducial.copy() if keep_signal else None)

    for share in _SHARES_OF_NEGATIVE_THETA:
        with watch.step("signal matrix"):
            used_theta = np.where(theta < 0, share * theta, theta)[bands.region]
            signal = bands.combination(used_theta)
            signal += fiducial
        try:
            return replace(add_noise_and_invert(signal, fiducial), eased=share < 1, holds_theta=True)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance is not positive definite")


def continuum_templates(geometry: Geometry, marginalize: Marginalize) -> Array:
    """The templates T: polynomials in ln λ and in λ, shape (pixels, templates), zero at masked pixels."""
    log_wavelength = geometry.v / C_KMS
    wavelength = np.exp(log_wavelength)
    log_order = marginalize.log_wavelength_order or 0
    order = marginalize.wavelength_order or 0
    if marginalize.variance is not None:
        templates = np.c_[polyvander(log_wavelength, log_order), polyvander(wavelength, order)[:, 1:]]
        return templates * geometry.good[:, None]

    # Exact projection needs only the templates' span, so it takes a well-scaled basis.
    templates = legvander(_onto_unit_interval(log_wavelength), log_order)
    if order == 0:
        return templates * geometry.good[:, None]
    templates = np.c_[templates, legvander(_onto_unit_interval(wavelength), order)[:, 1:]]
    basis, sizes, _ = np.linalg.svd(templates * geometry.good[:, None], full_matrices=False)
    return basis[:, sizes > _LEAST_INDEPENDENT * sizes[0]]


def least_precision(variance: Array, geometry: Geometry, accuracy: int) -> type:
    """The lowest floating-point precision that is enough for pixels of the given total `variance`."""
    noisy = (variance <= _MOST_VARIANCE_OVER_NOISE * geometry.weight_noise).all()
    return np.float32 if noisy and accuracy == 1 else np.float64


def _kept_signal(bands: Bands, settings: Settings) -> Array:
    """The upper triangle of S_fid between the kept pixels."""
    if bands.condensation is None:
        return signal_matrix(bands.geometry, bands.grid, settings)
    matrix = FiducialSignal.of(bands.geometry, bands.grid, settings).between(bands.condensation.kept)
    # Within a segment, S also has power above the bands, which condensing treats as it does the noise.
    assert isinstance(bands.weight_noise, BlockDiagonal)
    for (own, noise), segment in zip(bands.weight_noise.placed(), bands.condensation.segments, strict=True):
        matrix[own, own] = segment.covariance - noise
    return matrix


def _storage_precision(precision: type, geometry: Geometry, *, compresses: bool) -> type:
    """The precision in which C and C⁻¹ are kept, given the lowest that is enough.

    `compresses` says that C has low rank away from its diagonal, so that it could be inverted by halves.
    """
    return np.float64 if compresses and len(geometry.v) >= _FEWEST_PIXELS_BY_HALVES else precision


def _onto_unit_interval(rising: Array) -> Array:
    """Map increasing values linearly onto [−1, 1]."""
    return 2 * (rising - rising[0]) / (rising[-1] - rising[0]) - 1
