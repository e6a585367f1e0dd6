"""K = Y Yᵀ in single precision, but only as far as `block_traces` will read it."""

import numpy as np

from qmle.numerics.jit import ZERO, kernel
from qmle.numerics.simd import LANES, TILE_ROWS, multiply_narrow_tile
from qmle.numerics.small_products import aligned_empty
from qmle.units import Array

# So many of K's columns are made at a time. Their rows of Y then stay in the fastest cache.
_STRIP = 2 * LANES


def fill_gram(rows: Array, blocks: Array, stacks: Array, gram: Array) -> None:
    """Fill the upper triangle of `gram` in the given blocks, without the cut of their direct parts."""
    cuts = np.full((len(stacks), len(stacks)), stacks["width"].max())
    lower, upper = np.sort([blocks["left"], blocks["right"]], axis=0)
    cuts[upper, lower] = blocks["direct_cut"]
    _fill_gram(rows, cuts, stacks, aligned_empty(rows.shape[1] * _STRIP), gram)


@kernel
def _fill_gram(rows: Array, cuts: Array, stacks: Array, strip: Array, gram: Array) -> None:
    depth, size = rows.shape[1], len(gram)
    for group in range(len(stacks)):
        right = stacks[group]
        for column in range(right.column, right.column + right.width, _STRIP):
            for i in range(depth):
                for j in range(_STRIP):
                    strip[np.uintp(i * _STRIP + j)] = rows[np.uintp(column + j), i]
            for other in range(group + 1):
                left, cut = stacks[other], cuts[group, other]
                if column >= right.column + right.width - cut:
                    continue
                stop = min(left.column + left.width - cut, column + _STRIP)
                for row in range(left.column, stop, TILE_ROWS):
                    tile = (gram, row * size + column, size)
                    multiply_narrow_tile((rows, row * depth, depth), (strip, ZERO, _STRIP), tile, depth)
