"""The inverse of a positive definite matrix C = L Lᵀ, and its *whitener* M = L⁻¹, with which C⁻¹ = Mᵀ M.

Where the block between the two halves of C has low rank, each half is inverted in turn, and the two are
joined. See docs/explanation/fast-algorithm.md, "The inverse by halves".
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from qmle.numerics.low_rank import add_to_upper, corner_factors
from qmle.numerics.pixel_pairs import mirror
from qmle.numerics.small_matrices import inverse_factor
from qmle.units import Array

# Up to this size a matrix is left to LAPACK, which is at its best there.
_LAPACK_SIZE = 48
# In single precision, the kernel in `small_matrices.py` is faster up to this size.
_KERNEL_SIZE = 520
# Up to this many rows are multiplied one by one, since BLAS begins a product of matrices with costly packing.
_FEW_ROWS = 4


@dataclass(frozen=True, eq=False)
class DenseWhitener:
    """A whitener that is stored as a full triangular matrix."""

    triangle: Array
    """An array in Fortran's order, whose lower triangle is M."""

    def apply(self, rows: Array) -> None:
        """Replace each row x by M x, in the precision of the rows."""
        self._multiply(rows, transposed=False)

    def apply_transposed(self, rows: Array) -> None:
        """Replace each row x by Mᵀ x."""
        self._multiply(rows, transposed=True)

    def _multiply(self, rows: Array, *, transposed: bool) -> None:
        if len(rows) <= _FEW_ROWS:
            multiply = blas.get_blas_funcs("trmv", (rows,))
            triangle = self.triangle.astype(rows.dtype, order="F", copy=False)
            for row in rows:
                row[:] = multiply(triangle, row, lower=1, trans=transposed)
            return
        multiply = blas.get_blas_funcs("trmm", (rows,))
        product = multiply(1.0, self.triangle, rows.T, lower=1, trans_a=transposed, overwrite_b=1)
        if not np.may_share_memory(product, rows):
            rows[:] = product.T


@dataclass(frozen=True, eq=False)
class HalvedWhitener:
    """The whitener of L = [[L₁, 0], [V Zᵀ, L₂]]. It holds those of L₁ and L₂, and works by substitution."""

    top: "Whitener"
    bottom: "Whitener"
    z: Array
    """Z, shape (pixels in the top half, rank)."""
    v: Array
    """V, shape (pixels in the bottom half, rank)."""

    def apply(self, rows: Array) -> None:
        """Replace each row x by M x, in the precision of the rows."""
        first, second = np.hsplit(rows, [len(self.z)])
        self.top.apply(first)
        second -= (first @ self.z.astype(rows.dtype)) @ self.v.T.astype(rows.dtype)
        self.bottom.apply(second)

    def apply_transposed(self, rows: Array) -> None:
        """Replace each row x by Mᵀ x."""
        first, second = np.hsplit(rows, [len(self.z)])
        self.bottom.apply_transposed(second)
        first -= (second @ self.v) @ self.z.T
        self.top.apply_transposed(first)


Whitener = DenseWhitener | HalvedWhitener


def invert(matrix: Array, floor: Array, precision: type = np.float64) -> Whitener:
    """Overwrite `matrix`, the upper triangle of C, with all of C⁻¹, and return the whitener.

    `floor` is a diagonal that C does not fall far below, such as the noise. It sets the scale of errors.
    `precision` is the lowest that is enough. Raises LinAlgError unless C is positive definite.
    """
    corner = corner_factors(matrix, 1 / np.sqrt(floor), len(matrix) // 2)
    if corner is None:
        return _invert_dense(matrix, precision)
    # C = [[A, U Vᵀ], [V Uᵀ, B]]. The bottom half is factored through its Schur complement.
    u, v = corner.left, corner.right
    top, bottom = slice(len(u)), slice(len(u), None)
    top_whitener = invert(matrix[top, top], floor[top], precision)
    z = u.copy(order="F")
    top_whitener.apply(z.T)
    add_to_upper(matrix[bottom, bottom], -v @ (z.T @ z), v)
    bottom_whitener = invert(matrix[bottom, bottom], floor[bottom], precision)

    # The diagonal blocks now hold the inverses of A and of the Schur complement. Join them into C⁻¹.
    x = matrix[top, top] @ u
    y = matrix[bottom, bottom] @ v
    matrix[top, top] += x @ (v.T @ y) @ x.T
    np.matmul(-x, y.T, out=matrix[top, bottom])
    np.matmul(-y, x.T, out=matrix[bottom, top])
    return HalvedWhitener(top_whitener, bottom_whitener, z, v)


def _invert_dense(matrix: Array, precision: type) -> DenseWhitener:
    """Invert a matrix as `invert` does, but whole, with no use of low rank."""
    triangle = inverse_cholesky(matrix.T.astype(precision, order="F"))
    square = lapack.get_lapack_funcs("lauum", (triangle,))
    matrix[:] = mirror(square(triangle, lower=1)[0].T)
    return DenseWhitener(triangle)


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ from the lower triangle of L Lᵀ, which it may overwrite. Both are in Fortran's order.

    It works by halves, so that nearly all the work is matrix products. LAPACK's potrf and trtri do the same
    job at under half the speed.
    """
    if matrix.dtype == np.float32 and len(matrix) <= _KERNEL_SIZE:
        return np.asfortranarray(inverse_factor(matrix.T).T)
    if len(matrix) <= _LAPACK_SIZE:
        factor, failed = lapack.dpotrf(matrix, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        matrix[:] = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        return matrix
    trmm, syrk = blas.get_blas_funcs(("trmm", "syrk"), (matrix,))
    half = 8 * round(len(matrix) / 16)  # Multiples of eight suit the processor's vectors.
    top = inverse_cholesky(np.asfortranarray(matrix[:half, :half]))
    side = trmm(1.0, top, matrix[half:, :half], side=1, lower=1, trans_a=1)
    schur_complement = syrk(-1.0, side, 1.0, matrix[half:, half:], lower=1)
    bottom = inverse_cholesky(schur_complement)
    side = trmm(1.0, top, side, side=1, lower=1, overwrite_b=1)
    matrix[:half, :half] = top
    matrix[half:, :half] = trmm(-1.0, bottom, side, lower=1, overwrite_b=1)
    matrix[half:, half:] = bottom
    return matrix
