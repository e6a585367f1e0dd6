"""The inverse covariance C⁻¹ of a forest, with continuum modes marginalised (paper, section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from qmle.estimator.templates import continuum_templates
from qmle.numerics.pairs import mirror
from qmle.preparation.geometry import Geometry
from qmle.settings.model import Marginalize
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Weights:
    """C⁻¹ = Mᵀ (1 − U f Uᵀ) M, where M inverts the Cholesky factor of signal plus noise."""

    whitener: Array
    """M in its lower triangle, in single precision: only the Fisher matrix uses it."""
    modes: Array
    """U: orthonormal columns that span the whitened templates."""
    removed: Array
    """f: the share of each mode that is marginalised, which is 1 for exact projection."""
    pixel_modes: Array
    """Mᵀ U."""
    inverse: Array
    """C⁻¹ in full."""

    @classmethod
    def of(cls, covariance: Array, geometry: Geometry, marginalize: Marginalize) -> "Weights":
        """Destroys `covariance`, whose upper triangle it reads. Raises LinAlgError unless it is positive."""
        whitener = _inverse_cholesky(covariance.T)
        single = whitener.astype(np.float32)
        modes, removed = np.zeros((len(whitener), 0)), np.zeros(0)
        pixel_modes = modes
        if marginalize.log_wavelength_order is not None:
            whitened = blas.dtrmm(1.0, whitener, continuum_templates(geometry, marginalize), lower=1)
            modes, strength, _ = np.linalg.svd(whitened, full_matrices=False)
            prior = 0.0 if marginalize.variance is None else 1 / marginalize.variance
            removed = strength**2 / (strength**2 + prior)
            pixel_modes = blas.dtrmm(1.0, whitener, modes, lower=1, trans_a=1)
        inverse = lapack.dlauum(whitener, lower=1, overwrite_c=1)[0]
        if len(removed):
            inverse = blas.dsyrk(-1.0, pixel_modes * np.sqrt(removed), 1.0, inverse, lower=1, overwrite_c=1)
        return cls(single, modes, removed, pixel_modes, mirror(inverse.T))

    def whiten(self, rows: Array) -> Array:
        """Y with Y Yᵀ = X C⁻¹ Xᵀ, for single-precision rows X, which it overwrites."""
        columns = blas.strmm(1.0, self.whitener, rows.T, lower=1, overwrite_b=1)
        if len(self.removed):
            modes = self.modes.astype(np.float32)
            amplitudes = (1 - np.sqrt(1 - self.removed)).astype(np.float32)[:, None] * (modes.T @ columns)
            columns = blas.sgemm(-1.0, modes, amplitudes, 1.0, columns, overwrite_c=1)
        return columns.T

    def around_diagonal(self, variance: Array) -> Array:
        """The upper triangle of C⁻¹ diag(variance) C⁻¹."""
        return gram(self.inverse * np.sqrt(variance)[:, None])

    def around(self, upper: Array) -> Array:
        """C⁻¹ A C⁻¹, from A's upper triangle."""
        return self.inverse @ blas.dsymm(1.0, upper.T, self.inverse.T, lower=1)

    def without_templates(self) -> Array:
        """C⁻¹ (S + N) C⁻¹ for the S and N inside C. It is C⁻¹ itself under exact projection."""
        leak = self.pixel_modes * np.sqrt(self.removed * (1 - self.removed))
        return self.inverse - leak @ leak.T if leak.any() else self.inverse


def gram(rows: Array) -> Array:
    """The upper triangle of Xᵀ X."""
    return blas.dsyrk(1.0, rows.T, lower=1).T


def _inverse_cholesky(matrix: Array) -> Array:
    """Overwrite the lower triangle of L Lᵀ with L⁻¹.

    LAPACK's potrf and trtri do the same at under half the speed. By halves, nearly all is matrix products.
    """
    if len(matrix) <= 48:
        factor, failed = lapack.dpotrf(matrix, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        matrix[:] = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        return matrix
    half = (len(matrix) + 8) // 16 * 8
    top = _inverse_cholesky(np.asfortranarray(matrix[:half, :half]))
    side = blas.dtrmm(1.0, top, matrix[half:, :half], side=1, lower=1, trans_a=1)
    bottom = _inverse_cholesky(blas.dsyrk(-1.0, side, 1.0, matrix[half:, half:], lower=1))
    side = blas.dtrmm(1.0, top, side, side=1, lower=1, overwrite_b=1)
    matrix[half:, :half] = blas.dtrmm(-1.0, bottom, side, lower=1, overwrite_b=1)
    matrix[:half, :half], matrix[half:, half:] = top, bottom
    return matrix
