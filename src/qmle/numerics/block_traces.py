"""Tr(G_a K G_b K̄) for many small cores G, each of which acts on one group of K's columns.

BLAS spends half its time on getting ready for matrices so small, so the products are written out here.
Everything is in single precision, and every width is two or more times `simd.LANES`.
"""

import numpy as np

from qmle.numerics.jit import helper, kernel
from qmle.numerics.simd import DOTS, LANES, TILE_ROWS, dot_tile, multiply_narrow_tile, multiply_wide_tile
from qmle.units import Array

_CACHE_LINE_BYTES = 64

STACK = np.dtype([(name, np.intp) for name in ("start", "count", "width", "column", "first_core")])
"""A group's cores: `count` squares of side `width` from index `start` of a flat array. They act on K from
`column` on, and their traces are numbered from `first_core` on."""

BLOCK = np.dtype([(name, np.intp) for name in ("left", "right", "rows", "columns")])
"""A block of K between the groups `left` and `right`, of which only the leading part is used."""

Matrix = tuple[Array, int, int]
"""An array, the flat index of the matrix's first element, and the step between its rows."""


def scratch_for(*stacks: Array) -> Array:
    """Room for G_a K in one row, and for K̄ G_b in the other."""
    both = np.concatenate(stacks)
    whole_tiles = both["count"] + -both["count"] % DOTS
    length = (whole_tiles * both["width"]).max() * both["width"].max()
    return aligned_empty(2 * length).reshape(2, length)


def aligned_empty(size: int) -> Array:
    """Single-precision numbers that start on a line of the cache, so that no vector straddles two."""
    room = np.empty(size + _CACHE_LINE_BYTES // 4, np.float32)
    first = -room.ctypes.data % _CACHE_LINE_BYTES // room.itemsize
    return room[first : first + size]


@kernel
def fill_traces(
    blocks: Array,
    gram: Array,
    other_gram: Array,
    left_cores: Array,
    left_stacks: Array,
    right_cores: Array,
    right_stacks: Array,
    scratch: Array,
    out: Array,
) -> None:
    """out[a, b] is the dot product of G_a K with K̄ G_b, which is the trace because G and K̄ are symmetric.

    `scratch` comes from `scratch_for`.
    """
    size = len(gram)
    right_half = scratch.shape[1]
    for block in blocks:
        left, right = left_stacks[block.left], right_stacks[block.right]
        rows, columns = block.rows, block.columns
        area = rows * columns
        corner = left.column * size + right.column
        for a in range(left.count):
            core = (left_cores, left.start + a * left.width**2, left.width)
            _multiply(core, (gram, corner, size), (scratch, a * area, columns), rows, rows, columns)
        for b in range(right.count):
            core = (right_cores, right.start + b * right.width**2, right.width)
            product = (scratch, right_half + b * area, columns)
            _multiply((other_gram, corner, size), core, product, rows, columns, columns)
        _dot_products(scratch, area, left, right, out)


@kernel
def fill_block_norms(gram: Array, stacks: Array, spare: int, out: Array) -> None:
    """out[g, g′] for g ≤ g′ is the sum of squares of a block of K, less its last `spare` rows and columns."""
    for g in range(len(stacks)):
        for other in range(g, len(stacks)):
            total = np.float32(0)
            for i in range(stacks[g].width - spare):
                for j in range(stacks[other].width - spare):
                    total += gram[np.uintp(stacks[g].column + i), np.uintp(stacks[other].column + j)] ** 2
            out[g, other] = total


@helper
def _multiply(left: Matrix, right: Matrix, out: Matrix, rows: int, depth: int, columns: int) -> None:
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


@helper
def _dot_products(products: Array, area: int, left: np.record, right: np.record, out: Array) -> None:
    """Between the matrices in the two rows of `products`."""
    for a in range(0, left.count, DOTS):
        for b in range(0, right.count, DOTS):
            dots = dot_tile(products, a * area, products.shape[1] + b * area, area)
            for i in range(min(DOTS, left.count - a)):
                for j in range(min(DOTS, right.count - b)):
                    out[left.first_core + a + i, right.first_core + b + j] = dots[DOTS * i + j]
