"""Kernels that visit every pair of pixels once, to go between a symmetric matrix and tables over lag.

`lag_grid.py` defines those tables. A symmetric matrix is held in its upper triangle. I_m(z) is the triangular
kernel of z bin m, and z_ij the redshift of a pair.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmle.numerics.jit import helper, kernel
from qmle.numerics.simd import add_spline, spline_polynomial
from qmle.units import Array

# Pairs are visited in stripes of this many diagonals, which keeps their part of a lag table in cache.
_STRIPE = 32
# A transpose reads this many rows at a time, which keeps them in cache.
_TRANSPOSED_ROWS = 16


class Coordinates(NamedTuple):
    """What the kernels need to know of the pixels. They take these four as separate arguments."""

    position: Array
    """Each pixel's velocity, in steps of the lag grid."""
    root: Array
    """Each pixel's √(1 + z), so that a pair has 1 + z = root[i]·root[j]."""
    scale: float
    offset: float
    """root[i]·root[j]·scale + offset is the pair's redshift, in whatever unit the kernel needs."""

    def of_pixels(self, pixels: Array) -> "Coordinates":
        """The coordinates of the pixels with the given indices."""
        return self._replace(position=self.position[pixels], root=self.root[pixels])


def bin_pairs(matrices: Sequence[Array], coordinates: Coordinates, out: Array) -> None:
    """Spread M_ij I_m(z_ij) of every pair over the table out[m, matrix, :], for up to three matrices M.

    The last m of `out` is padding, and stays zero.
    Matrices with fewer rows and columns than there are pixels are the top right corners of the whole ones.
    """
    # The kernel always takes three matrices. The last one given fills the empty places, which it skips.
    first, second, third = [*matrices, *[matrices[-1]] * (3 - len(matrices))]
    # The second and third get one precision, so that the kernel is compiled for two sets of types only.
    precision = np.result_type(second, third)
    rest = second.astype(precision, copy=False), third.astype(precision, copy=False)
    _bin_pairs(first.astype(float, copy=False), rest, *coordinates, out)


@kernel
def _bin_pairs(
    first: Array,
    rest: tuple[Array, Array],
    position: Array,
    root: Array,
    scale: float,
    offset: float,
    out: Array,
) -> None:
    size = len(position)
    skipped = size - first.shape[1]
    z_bins = len(out) - 1
    _, count, lags = out.shape
    next_m = count * lags
    for stripe in range(0, size, _STRIPE):
        for i in range(min(size - stripe, len(first))):
            for j in range(np.uintp(max(i + stripe, skipped)), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, fraction = _table_place(position[j] - position[np.uintp(i)])
                m, above = _triangle(root[np.uintp(i)] * root[j] * scale + offset, z_bins)
                copies = 1.0 if i == j else 2.0  # An element off the diagonal also stands for M_ji.
                place = m * next_m + lag
                pair = np.uintp(i), j - np.uintp(skipped)
                for n, element in enumerate(
                    (first[pair], np.float64(rest[0][pair]), np.float64(rest[1][pair]))
                ):
                    if n < count:
                        value = copies * element
                        add_spline(out, place, fraction, value - value * above)
                        add_spline(out, place + next_m, fraction, value * above)
                    place += lags


@kernel
def fill_polynomial(
    table: Array, position: Array, root: Array, scale: float, offset: float, out: Array
) -> None:
    """Fill the upper triangle with out_ij = Σ_p table[p, lag] x_ij^p, where x is the scaled redshift.

    `out` may have fewer rows than there are pixels.
    """
    size = len(position)
    terms, lags = table.shape
    for stripe in range(0, size, _STRIPE):
        for i in range(min(size - stripe, len(out))):
            for j in range(np.uintp(i + stripe), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, fraction = _table_place(position[j] - position[i])
                x = root[i] * root[j] * scale + offset
                out[i, j] = spline_polynomial(table, lag, fraction, lags, terms, x)


@kernel
def fill_triangles(
    table: Array, position: Array, root: Array, scale: float, offset: float, out: Array
) -> None:
    """Fill the upper triangle with out_ij = Σ_m table[m, lag] I_m(z_ij)."""
    size = len(position)
    z_bins, lags = table.shape
    for stripe in range(0, size, _STRIPE):
        for i in range(size - stripe):
            for j in range(np.uintp(i + stripe), np.uintp(min(i + stripe + _STRIPE, size))):
                lag, fraction = _table_place(position[j] - position[i])
                m, above = _triangle(root[i] * root[j] * scale + offset, z_bins)
                lower = spline_polynomial(table, m * lags + lag, fraction, 0, 1, 0.0)
                upper = spline_polynomial(table, min(m + 1, z_bins - 1) * lags + lag, fraction, 0, 1, 0.0)
                out[i, j] = lower + above * (upper - lower)


def mirror(matrix: Array) -> Array:
    """Copy the upper triangle into the lower one, in place, and return the matrix."""
    _mirror(matrix)
    return matrix


@kernel
def _mirror(matrix: Array) -> None:
    size = len(matrix)
    for first in range(0, size, _TRANSPOSED_ROWS):
        for j in range(first, size):
            for i in range(first, min(first + _TRANSPOSED_ROWS, j)):
                matrix[np.uintp(j), np.uintp(i)] = matrix[np.uintp(i), np.uintp(j)]


@helper
def _table_place(lag: float) -> tuple[int, float]:
    """The first of the four table entries around a lag, and how many steps the lag lies past the second."""
    return _whole_and_fraction(lag + 0.5)


@helper
def _triangle(z_position: float, z_bins: int) -> tuple[int, float]:
    """The z bin below a pair, and the share of the pair that goes to the one above."""
    return _whole_and_fraction(min(max(z_position, 0.0), z_bins - 1.0))


@helper
def _whole_and_fraction(x: float) -> tuple[int, float]:
    return int(x), x - np.trunc(x)
