"""K = Y Yᵀ in single precision, but only as far as `block_traces` will read it."""

import numpy as np

from qmle.numerics.jit import ZERO, helper, kernel
from qmle.numerics.simd import LANES, TILE_ROWS, multiply_narrow_tile
from qmle.numerics.small_products import aligned_empty
from qmle.units import Array

# So many of K's columns are made at a time. Their rows of Y then stay in the fastest cache.
_STRIP = 2 * LANES


def fill_gram(rows: Array, blocks: Array, stacks: Array, gram: Array, done: Array | None = None) -> None:
    """Fill the upper triangle of `gram` in the given blocks, without the cut of their direct parts.

    `done` are shorter forms of those blocks, which it holds already.
    """
    cuts = _cuts(blocks, stacks), _cuts(blocks[:0] if done is None else done, stacks)
    _fill_gram(rows, *cuts, stacks, aligned_empty(rows.shape[1] * _STRIP), gram)


def _cuts(blocks: Array, stacks: Array) -> Array:
    """For each pair of groups, in either order. A block that is not listed is cut to nothing."""
    cuts = np.full((len(stacks), len(stacks)), stacks["width"].max())
    cuts[blocks["left"], blocks["right"]] = cuts[blocks["right"], blocks["left"]] = blocks["direct_cut"]
    return cuts


@kernel
def _fill_gram(rows: Array, cuts: Array, done_cuts: Array, stacks: Array, strip: Array, gram: Array) -> None:
    depth, size = rows.shape[1], len(gram)
    for group in range(len(stacks)):
        right = stacks[group]
        end = right.column + right.width
        for column in range(right.column, end, _STRIP):
            is_packed = False
            for other in range(group + 1):
                left, cut, done_cut = stacks[other], cuts[group, other], done_cuts[group, other]
                if column >= end - cut:
                    continue
                start = left.column + (left.width - done_cut if column < end - done_cut else 0)
                stop = min(left.column + left.width - cut, column + _STRIP)
                if start < stop and not is_packed:
                    _pack(rows, column, strip)
                    is_packed = True
                for row in range(start, stop, TILE_ROWS):
                    tile = (gram, row * size + column, size)
                    multiply_narrow_tile((rows, row * depth, depth), (strip, ZERO, _STRIP), tile, depth)


@helper
def _pack(rows: Array, first: int, strip: Array) -> None:
    for i in range(rows.shape[1]):
        for j in range(_STRIP):
            strip[np.uintp(i * _STRIP + j)] = rows[np.uintp(first + j), i]
