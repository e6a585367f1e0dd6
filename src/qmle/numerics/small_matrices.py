"""Products and factors of small single-precision matrices, on which BLAS and LAPACK are slow.

On the smallest products, BLAS spends half its time getting ready. `weighted_square` and `inverse_factor` are
the two N³ steps of a short piece, for which BLAS and LAPACK take half as long again. Both work on one *strip*
of columns at a time, which stays in the fastest cache.
"""

import numpy as np

from qmle.numerics.jit import ZERO, helper, kernel
from qmle.numerics.simd import LANES, TILE_ROWS, multiply_narrow_tile, multiply_wide_tile
from qmle.units import Array

STRIP = 2 * LANES
"""The number of columns in a narrow tile, and so in a strip."""

_CACHE_LINE_BYTES = 64

_Matrix = tuple[Array, int, int]
"""A matrix inside an array: the array, the flat index of its first element, and the step between its rows."""


@helper
def multiply(left: _Matrix, right: _Matrix, out: _Matrix, rows: int, depth: int, columns: int) -> None:
    """out = left @ right. `rows` must be a multiple of TILE_ROWS, and `columns` two or more times LANES."""
    j = 0
    while j < columns:
        # Wide tiles are faster, and narrow ones fill a remainder of two or four vectors.
        wide = columns - j != 2 * LANES and columns - j != 4 * LANES
        right_strip = (right[0], right[1] + j, right[2])
        for i in range(0, rows, TILE_ROWS):
            left_strip = (left[0], left[1] + i * left[2], left[2])
            tile = (out[0], out[1] + i * out[2] + j, out[2])
            if wide:
                multiply_wide_tile(left_strip, right_strip, tile, depth)
            else:
                multiply_narrow_tile(left_strip, right_strip, tile, depth)
        j += 3 * LANES if wide else 2 * LANES


def weighted_square(matrix: Array, diagonal: Array) -> Array:
    """The upper triangle of M diag(d) M, for a symmetric M of at least STRIP rows."""
    out = np.zeros(matrix.shape, np.float32)
    _fill_square(matrix, diagonal.astype(np.float32), aligned_empty(len(matrix) * STRIP), out)
    return out


def inverse_factor(upper: Array) -> Array:
    """U = L⁻ᵀ, from the upper triangle of L Lᵀ. Raises LinAlgError unless that is positive definite."""
    size = len(upper) + -len(upper) % STRIP
    factors = np.zeros((2, size, size), np.float32)
    strips = aligned_empty(3 * size * STRIP).reshape(3, size, STRIP)
    if not _fill_factors(upper, factors, strips, np.zeros((2, STRIP, STRIP), np.float32)):
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return factors[0, : len(upper), : len(upper)]


def aligned_empty(size: int) -> Array:
    """An empty single-precision array that starts on a cache line, so that no vector straddles two."""
    room = np.empty(size + _CACHE_LINE_BYTES // 4, np.float32)
    first = -room.ctypes.data % _CACHE_LINE_BYTES // room.itemsize
    return room[first : first + size]


@kernel
def _fill_square(matrix: Array, diagonal: Array, strip: Array, out: Array) -> None:
    """Write the upper triangle of M diag(d) M to `out`. `strip` holds some columns of diag(d) M at a time."""
    size = len(matrix)
    # The last strip and the last tile step back to fit, and repeat a little work.
    for first in range(0, size, STRIP):
        column = min(first, size - STRIP)
        for i in range(size):
            for j in range(STRIP):
                strip[np.uintp(i * STRIP + j)] = diagonal[i] * matrix[i, np.uintp(column + j)]
        for top in range(0, column + STRIP, TILE_ROWS):
            row = min(top, size - TILE_ROWS)
            tile = (out, row * size + column, size)
            multiply_narrow_tile((matrix, row * size, size), (strip, ZERO, STRIP), tile, size)


@kernel
def _fill_factors(upper: Array, factors: Array, strips: Array, corners: Array) -> bool:
    """Write U and Uᵀ to `factors`, strip by strip. Returns False unless the matrix is positive definite.

    The matrix is padded to whole strips with ones on its diagonal. Where it grows by the columns [B; D], let
    X = Uᵀ B, and let V be the U of D − Xᵀ X. Then U grows by the columns [−U X V; V].
    """
    size = factors.shape[1]
    new, x, turned = (strips, ZERO, STRIP), (strips, size * STRIP, STRIP), (strips, 2 * size * STRIP, size)
    for done in range(0, size, STRIP):
        columns = min(STRIP, len(upper) - done)
        for i in range(done + STRIP):
            for j in range(STRIP):
                is_inside = j < columns and i <= done + j
                strips[0, i, j] = upper[i, np.uintp(done + j)] if is_inside else np.float32(i == done + j)
        for row in range(0, done, TILE_ROWS):
            transposed = (factors, (size + row) * size, size)
            multiply_narrow_tile(transposed, new, (strips, x[1] + row * STRIP, STRIP), row + TILE_ROWS)
        for i in range(done):
            for j in range(STRIP):
                strips[2, 0, np.uintp(j * size + i)] = strips[1, i, j]
        multiply(turned, x, (corners, ZERO, STRIP), STRIP, done, STRIP)
        if not _invert_corner(strips[0, done:], corners):
            return False

        multiply(x, (corners, STRIP**2, STRIP), new, done, STRIP, STRIP)
        for row in range(0, done, TILE_ROWS):
            left, right = (factors, row * size + row, size), (strips, row * STRIP, STRIP)
            multiply_narrow_tile(left, right, (strips, x[1] + row * STRIP, STRIP), done - row)
        for i in range(done + STRIP):
            for j in range(STRIP):
                value = -strips[1, i, j] if i < done else corners[1, i - done, j]
                factors[0, i, np.uintp(done + j)] = factors[1, np.uintp(done + j), i] = value
    return True


@helper
def _invert_corner(block: Array, corners: Array) -> bool:
    """Write the U of block − corners[0] to corners[1], by elimination. Returns False if that fails."""
    for i in range(STRIP):
        for j in range(STRIP):
            corners[0, i, j] = block[i, j] - corners[0, i, j]
            corners[1, i, j] = i == j
    for pivot in range(STRIP):
        if not corners[0, pivot, pivot] > 0:
            return False
        scale = 1 / np.sqrt(corners[0, pivot, pivot])
        for j in range(STRIP):
            corners[0, pivot, j] *= scale if j > pivot else np.float32(0)
        for i in range(STRIP):
            if i <= pivot:
                corners[1, i, pivot] *= scale
            side = 1 if i <= pivot else 0
            factor = corners[1, i, pivot] if side else corners[0, pivot, i]
            for j in range(STRIP):
                corners[side, i, j] -= factor * corners[0, pivot, j]
    return True
