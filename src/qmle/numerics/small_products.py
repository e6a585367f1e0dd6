"""Products of small single-precision matrices, on which BLAS spends half its time getting ready."""

import numpy as np

from qmle.numerics.jit import helper
from qmle.numerics.simd import LANES, TILE_ROWS, multiply_narrow_tile, multiply_wide_tile
from qmle.units import Array

_CACHE_LINE_BYTES = 64

Matrix = tuple[Array, int, int]
"""An array, the flat index of the matrix's first element, and the step between its rows."""


@helper
def multiply(left: Matrix, right: Matrix, out: Matrix, rows: int, depth: int, columns: int) -> None:
    """out = left @ right. `rows` is a multiple of TILE_ROWS, and `columns` is two or more times LANES."""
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


def aligned_empty(size: int) -> Array:
    """Single-precision numbers that start on a line of the cache, so that no vector straddles two."""
    room = np.empty(size + _CACHE_LINE_BYTES // 4, np.float32)
    first = -room.ctypes.data % _CACHE_LINE_BYTES // room.itemsize
    return room[first : first + size]
