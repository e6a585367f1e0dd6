"""Kernels that visit every pixel pair once. Symmetric matrices live in their upper triangles.

`position` is velocity in lag steps. `root` is √(1 + z), so that a pair has 1 + z = root[i]·root[j], and
root[i]·root[j]·scale + offset is its redshift in whatever unit the kernel needs.
"""

import numpy as np

from qmle.numerics.jit import helper, kernel
from qmle.numerics.simd import add_four, horner_four
from qmle.units import Array

# Pairs are visited in stripes of this many diagonals, which keeps their part of a lag table in cache.
_STRIPE = 64
# A transpose reads this many rows at a time, which keeps them in cache.
_TRANSPOSED_ROWS = 16


@helper
def _spline(lag: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four table entries around a lag, and their cubic B-spline weights."""
    index = int(lag)
    right = lag - index
    left = 1 - right
    w0 = left * left * left / 6
    w3 = right * right * right / 6
    w1 = 2 / 3 - right * right + 3 * w3
    return index, (w0, w1, 1 - w0 - w1 - w3, w3)


@helper
def _triangle(z_position: float, z_bins: int) -> tuple[int, float]:
    """The z bin below a pair, and the share of the pair that goes to the one above."""
    clipped = min(max(z_position, 0.0), z_bins - 1.0)
    return int(clipped), clipped - int(clipped)


@kernel
def bin_pairs(
    matrices: tuple[Array, Array, Array],
    position: Array,
    root: Array,
    scale: float,
    offset: float,
    out: Array,
) -> None:
    """Add M_ij I_m(z_ij) to out[m, matrix, lag]. The last m is padding, and stays zero."""
    size = len(position)
    z_bins = len(out) - 1
    lags = out.shape[2]
    first, second, third = matrices
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(np.uintp(i + stripe), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, weights = _spline(position[j] - position[i])
                m, above = _triangle(root[i] * root[j] * scale + offset, z_bins)
                both_triangles = 1.0 if i == j else 2.0
                start = 3 * m * lags + lag
                for which, value in enumerate((first[i, j], second[i, j], third[i, j])):
                    upper = both_triangles * above * value
                    add_four(out, start + which * lags, weights, both_triangles * value - upper)
                    add_four(out, start + (which + 3) * lags, weights, upper)


@kernel
def fill_polynomial(
    table: Array, position: Array, root: Array, scale: float, offset: float, out: Array
) -> None:
    """out_ij = Σ_p table[p, lag] x_ij^p, where x is the pair's scaled redshift."""
    size = len(position)
    terms, lags = table.shape
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(np.uintp(i + stripe), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, weights = _spline(position[j] - position[i])
                x = root[i] * root[j] * scale + offset
                out[i, j] = horner_four(table, lag, weights, lags, terms, x)


@kernel
def fill_triangles(
    table: Array, position: Array, root: Array, scale: float, offset: float, out: Array
) -> None:
    """out_ij = Σ_m table[m, lag] I_m(z_ij)."""
    size = len(position)
    z_bins, lags = table.shape
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(np.uintp(i + stripe), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, weights = _spline(position[j] - position[i])
                m, above = _triangle(root[i] * root[j] * scale + offset, z_bins)
                lower = horner_four(table, m * lags + lag, weights, 0, 1, 0.0)
                upper = horner_four(table, min(m + 1, z_bins - 1) * lags + lag, weights, 0, 1, 0.0)
                out[i, j] = lower + above * (upper - lower)


@kernel
def mirror(matrix: Array) -> Array:
    """Copy the upper triangle into the lower one, in place."""
    size = len(matrix)
    for first in range(0, size, _TRANSPOSED_ROWS):
        for j in range(first, size):
            for i in range(first, min(first + _TRANSPOSED_ROWS, j)):
                matrix[j, i] = matrix[i, j]
    return matrix
