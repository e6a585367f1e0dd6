"""Kernels that visit every pixel pair once. Symmetric matrices live in their upper triangles.

`position` is velocity in lag steps. `root` is √(1 + z), so that a pair has 1 + z = root[i]·root[j], and
root[i]·root[j]·scale + offset is its redshift in whatever unit the kernel needs.
"""

import numpy as np

from qmle.estimator.jit import kernel
from qmle.units import Array

# Pairs are visited in stripes of this many diagonals, which keeps their part of a lag table in cache.
_STRIPE = 64


@kernel
def _spline(lag: float) -> tuple[int, float, float, float, float]:
    """The first of the four table entries around a lag, and their cubic B-spline weights."""
    index = int(lag)
    right = lag - index
    left = 1 - right
    w0, w3 = left * left * left / 6, right * right * right / 6
    w1 = 2 / 3 - right * right + 3 * w3
    return index, w0, w1, 1 - w0 - w1 - w3, w3


@kernel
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
    """Add M_ij I_m(z_ij) to out[m, lag, matrix]. The last m is padding, and stays zero."""
    size = len(position)
    first, second, third = matrices
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(i + stripe, min(i + stripe + _STRIPE, size)):
                lag, w0, w1, w2, w3 = _spline(position[j] - position[i])
                m, above = _triangle(root[i] * root[j] * scale + offset, len(out) - 1)
                both_triangles = 1.0 if i == j else 2.0
                values = (first[i, j], second[i, j], third[i, j])
                for side, share in enumerate((1 - above, above)):
                    for which in range(3):
                        value = both_triangles * share * values[which]
                        out[np.uintp(m + side), np.uintp(lag), which] += w0 * value
                        out[np.uintp(m + side), np.uintp(lag + 1), which] += w1 * value
                        out[np.uintp(m + side), np.uintp(lag + 2), which] += w2 * value
                        out[np.uintp(m + side), np.uintp(lag + 3), which] += w3 * value


@kernel
def _look_up(table: Array, column: int, spline: tuple[int, float, float, float, float]) -> float:
    lag, w0, w1, w2, w3 = spline
    c = np.uintp(column)
    near = w0 * table[np.uintp(lag), c] + w1 * table[np.uintp(lag + 1), c]
    return near + w2 * table[np.uintp(lag + 2), c] + w3 * table[np.uintp(lag + 3), c]


@kernel
def fill_polynomial(table: Array, position: Array, root: Array, scale: float, offset: float) -> Array:
    """M_ij = Σ_p table[lag, p] x_ij^p, where x is the pair's scaled redshift."""
    size = len(position)
    matrix = np.zeros((size, size))
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(i + stripe, min(i + stripe + _STRIPE, size)):
                spline, x = _spline(position[j] - position[i]), root[i] * root[j] * scale + offset
                value = 0.0
                for power in range(table.shape[1] - 1, -1, -1):
                    value = value * x + _look_up(table, power, spline)
                matrix[i, j] = value
    return matrix


@kernel
def fill_triangles(table: Array, position: Array, root: Array, scale: float, offset: float) -> Array:
    """M_ij = Σ_m table[lag, m] I_m(z_ij)."""
    size, z_bins = len(position), table.shape[1]
    matrix = np.zeros((size, size))
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(i + stripe, min(i + stripe + _STRIPE, size)):
                spline = _spline(position[j] - position[i])
                m, above = _triangle(root[i] * root[j] * scale + offset, z_bins)
                lower, upper = _look_up(table, m, spline), _look_up(table, min(m + 1, z_bins - 1), spline)
                matrix[i, j] = lower + above * (upper - lower)
    return matrix


@kernel
def mirror(matrix: Array) -> Array:
    """Copy the upper triangle into the lower one, in place."""
    size = len(matrix)
    for first in range(0, size, 16):
        for j in range(first, size):
            for i in range(first, min(first + 16, j)):
                matrix[j, i] = matrix[i, j]
    return matrix
