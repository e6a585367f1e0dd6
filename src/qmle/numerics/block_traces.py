"""Tr(G_a K G_b K) for many small cores G, each of which acts on one group of K's columns.

A core is a Hermitian matrix in real form: each element x + iy stands as [[x, y], [−y, x]]. Since x is
symmetric and y antisymmetric, the matrix x + y of half the side says as much. That is its *compact* form.
The trace is the dot product of G_b with the symmetric M = Kᵀ G_a K, and so that of their compact forms.

Everything is in single precision. Of K, the upper triangle is read. A core's side is a multiple of 2·LANES,
and a block's of LANES.
"""

import numpy as np

from qmle.numerics.jit import ZERO, helper, kernel
from qmle.numerics.simd import DOTS, LANES, dot_tile
from qmle.numerics.small_products import aligned_empty, multiply
from qmle.units import Array

STACK = np.dtype([(name, np.intp) for name in ("start", "count", "width", "column", "first_core")])
"""A group's cores: `count` squares of side `width` from index `start` of a flat array, or a quarter of that
for their compact forms. They act on K from `column` on, and are numbered from `first_core` on."""

BLOCK = np.dtype([(name, np.intp) for name in ("left", "right", "rows", "columns")])
"""A block of K between the groups `left` and `right`, of which only the leading part is used."""


def block_traces(
    blocks: Array, grams: tuple[Array, Array], left: tuple[Array, Array], right: tuple[Array, Array]
) -> Array:
    """The traces in the given blocks, and zero elsewhere: shape (left cores, right cores).

    `left` holds cores and their stacks, and `right` compact forms and their stacks. With two different
    grams, Tr(G_a K G_b K̄) is the mean of the results for their two orders.
    """
    left_stacks, right_stacks = left[1], right[1]
    area = left_stacks["width"].max() * right_stacks["width"].max()
    scratch = aligned_empty(3 * area).reshape(3, area)
    compact_area = right_stacks["width"].max() ** 2 // 4
    compact = aligned_empty(left_stacks["count"].max() * compact_area)
    out = np.zeros((left_stacks["count"].sum(), right_stacks["count"].sum()))
    _fill_traces(blocks, *grams, *left, *right, scratch, compact, out)
    return out


def block_squares(gram: Array, stacks: Array, spare: int) -> Array:
    """For g ≤ g′, the sum of squares of K's block less its last `spare` rows and columns."""
    out = np.zeros((len(stacks), len(stacks)))
    _fill_squares(gram, stacks, spare, out)
    return out


@kernel
def _fill_traces(
    blocks: Array,
    gram: Array,
    other_gram: Array,
    left_cores: Array,
    left_stacks: Array,
    right_compact: Array,
    right_stacks: Array,
    scratch: Array,
    compact: Array,
    out: Array,
) -> None:
    """`scratch` has three rows, for the two factors of `_arrange` and for one product."""
    mixed_at = ZERO
    transposed_at = scratch.shape[1]
    product_at = 2 * scratch.shape[1]
    for block in blocks:
        left, right = left_stacks[block.left], right_stacks[block.right]
        rows = block.rows
        used = block.columns // 2
        padded = used + -used % LANES
        side = right.width // 2
        area = used * side  # Of the compact forms' leading rows, which are all that is used.
        _arrange(gram, other_gram, left.column, right.column, rows, used, padded, scratch)
        for i in range(left.count * area):
            compact[i] = 0
        for a in range(left.count):
            core = (left_cores, left.start + a * left.width**2, left.width)
            mixed = (scratch, mixed_at, 2 * padded)
            multiply(core, mixed, (scratch, product_at, 2 * padded), rows, rows, 2 * padded)
            # Each row of that product is now read as two.
            transposed = (scratch, transposed_at, 2 * rows)
            multiply(
                transposed, (scratch, product_at, padded), (compact, a * area, side), used, 2 * rows, padded
            )
        _dot_products(compact, area, right_compact, left, right, out)


@helper
def _arrange(
    gram: Array, other_gram: Array, top: int, first: int, rows: int, used: int, padded: int, scratch: Array
) -> None:
    """Lay a block [c, s] of cosine and sine columns out as the two factors of M's compact form.

    That form is cᵀ G (c + s) + sᵀ G (s − c). The first row of `scratch` gets [c + s, s − c], and the second
    gets cᵀ and sᵀ, interleaved.
    """
    for i in range(rows):
        for q in range(padded):
            cosine = _element(gram, top + i, first + 2 * q) if q < used else np.float32(0)
            sine = _element(gram, top + i, first + 2 * q + 1) if q < used else np.float32(0)
            scratch[0, np.uintp(2 * i * padded + q)] = cosine + sine
            scratch[0, np.uintp((2 * i + 1) * padded + q)] = sine - cosine
        for p in range(used):
            scratch[1, np.uintp(2 * (p * rows + i))] = _element(other_gram, top + i, first + 2 * p)
            scratch[1, np.uintp(2 * (p * rows + i) + 1)] = _element(other_gram, top + i, first + 2 * p + 1)


@helper
def _element(upper: Array, i: int, j: int) -> float:
    return upper[np.uintp(min(i, j)), np.uintp(max(i, j))]


@helper
def _dot_products(
    compact: Array, area: int, right_compact: Array, left: np.record, right: np.record, out: Array
) -> None:
    step = right.width**2 // 4
    for a in range(0, left.count, DOTS):
        for b in range(0, right.count, DOTS):
            # Beyond the last form, the last one stands in. Its products are dropped.
            lefts = (compact, a * area, area, left.count - 1 - a)
            rights = (right_compact, right.start // 4 + b * step, step, right.count - 1 - b)
            dots = dot_tile(lefts, rights, area)
            for i in range(min(DOTS, left.count - a)):
                for j in range(min(DOTS, right.count - b)):
                    out[left.first_core + a + i, right.first_core + b + j] = dots[DOTS * i + j]


@kernel
def _fill_squares(gram: Array, stacks: Array, spare: int, out: Array) -> None:
    for g in range(len(stacks)):
        for other in range(g, len(stacks)):
            total = np.float32(0)
            for i in range(stacks[g].width - spare):
                for j in range(stacks[other].width - spare):
                    total += _element(gram, stacks[g].column + i, stacks[other].column + j) ** 2
            out[g, other] = total
