"""The inverse covariance C⁻¹ of a forest, with continuum modes marginalised (paper, section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from qmle.estimator.templates import continuum_templates
from qmle.numerics import cholesky, low_rank
from qmle.preparation.geometry import Geometry
from qmle.settings.model import Marginalize
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Weights:
    """C⁻¹ = Mᵀ (1 − U f Uᵀ) M, where M inverts the Cholesky factor of signal plus noise."""

    whitener: cholesky.Whitener
    """M."""
    modes: Array
    """Uᵀ, shape (templates, pixels): orthonormal rows that span the whitened templates."""
    removed: Array
    """f: the share of each mode that is marginalised, which is 1 for exact projection."""
    pixel_modes: Array
    """Uᵀ M."""
    inverse: Array
    """C⁻¹ in full."""

    @classmethod
    def of(
        cls, covariance: Array, geometry: Geometry, marginalize: Marginalize, precision: type
    ) -> "Weights":
        """Takes over `covariance`, and reads its upper triangle. Raises LinAlgError unless it is positive."""
        whitener = cholesky.invert(covariance, geometry.weight_noise, precision)
        inverse = covariance
        if marginalize.log_wavelength_order is None:
            no_modes = np.zeros((0, len(inverse)))
            return cls(whitener, no_modes, np.zeros(0), no_modes, inverse)

        # Woodbury's identity for C + 𝒩 T Tᵀ, in the basis of the whitened templates' singular vectors.
        # Those of a finite variance are plain powers, and too alike for single precision.
        template_type = inverse.dtype if marginalize.variance is None else float
        templates = continuum_templates(geometry, marginalize).T.astype(template_type, order="C")
        whitener.apply(templates)
        _, strength, modes = np.linalg.svd(templates, full_matrices=False)
        prior = 0.0 if marginalize.variance is None else 1 / marginalize.variance
        removed = strength**2 / (strength**2 + prior)
        pixel_modes = modes.copy()
        whitener.apply_transposed(pixel_modes)
        inverse = _minus_product(inverse, pixel_modes.T * removed, pixel_modes)
        return cls(whitener, modes, removed, pixel_modes, inverse)

    def whiten(self, rows: Array) -> Array:
        """Y with Y Yᵀ = X C⁻¹ Xᵀ, for single-precision rows X, which it overwrites."""
        self.whitener.apply(rows)
        if not len(self.removed):
            return rows
        modes = self.modes.astype(np.float32)
        shrinkage = (1 - np.sqrt(1 - self.removed)).astype(np.float32)
        return _minus_product(rows, rows @ modes.T * shrinkage, modes)

    def around_diagonal(self, variance: Array, precision: type = np.float64) -> Array:
        """The upper triangle of C⁻¹ diag(variance) C⁻¹."""
        return low_rank.around_diagonal(self.inverse, variance, precision)

    def around(self, upper: Array) -> Array:
        """C⁻¹ A C⁻¹, from A's upper triangle."""
        return self.inverse @ blas.dsymm(1.0, upper.T, self.inverse.T, lower=1)

    def upper_around(self, upper: Array) -> Array:
        """The upper triangle of the same, in three quarters of the time and in the precision of A."""
        inverse = self.inverse.astype(upper.dtype, copy=False)
        triangular_product, symmetric_product = blas.get_blas_funcs(("trmm", "syr2k"), (upper,))
        # A = T + Tᵀ, where T is its upper triangle with half the diagonal.
        triangle = upper.copy()
        np.fill_diagonal(triangle, upper.diagonal() / 2)
        half = triangular_product(1.0, triangle.T, inverse.T, side=1, lower=1)
        return symmetric_product(1.0, half, inverse.T, lower=1).T

    def without_templates(self) -> Array:
        """C⁻¹ (S + N) C⁻¹ for the S and N inside C. It is C⁻¹ itself under exact projection."""
        if (self.removed == 1).all():
            return self.inverse
        leak = self.pixel_modes.T * np.sqrt(self.removed * (1 - self.removed))
        return self.inverse - leak @ leak.T


def _minus_product(matrix: Array, left: Array, right: Array) -> Array:
    """matrix − left @ right, in the matrix's own memory."""
    multiply = blas.get_blas_funcs("gemm", (matrix,))
    return multiply(-1.0, right.T, left.T, 1.0, matrix.T, overwrite_c=1).T
