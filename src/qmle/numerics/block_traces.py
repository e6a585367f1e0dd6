"""Traces Tr(G_a K G_b K) and quadratic forms aᵀ G a of many small matrices G, the *cores*.

The columns of the symmetric matrix K, the *gram*, fall into *groups*, and each core acts on one group. The
part of K between two groups is a *block*. `estimator/frame.py` says what these stand for.

A core is a Hermitian matrix in *real form*: each element x + iy stands as [[x, y], [−y, x]]. Since x is
symmetric and y antisymmetric, the matrix x + y of half the side holds all of it. That is its *compact form*.
The trace is the dot product of G_b with the symmetric M = Kᵀ G_a K, and so that of their compact forms.

Each 2 × 2 cell of K is such a complex number, which couples k with k′, plus a reflected one, which couples
k with −k′. The traces of this *direct part* and this *mirror part* add. The mirror's is usually far smaller.

Everything is in single precision, and only the upper triangle of K is read. The side of a core is a multiple
of 2·LANES, and that of a block, after its cut, a multiple of LANES.
"""

from typing import NamedTuple

import numpy as np

from qmle.numerics.jit import ZERO, helper, kernel
from qmle.numerics.simd import DOTS, LANES, TILE_ROWS, dot_tile, multiply_narrow_tile
from qmle.numerics.small_matrices import STRIP, aligned_empty, multiply
from qmle.units import Array

STACK = np.dtype([(name, np.intp) for name in ("start", "count", "width", "column", "first_core")])
"""Where the cores of one group are: `count` squares of side `width`, from the index `start` of a flat array.

Their compact forms begin at a quarter of that index. The cores act on K from the column `column` on, and are
numbered from `first_core` on.
"""

BLOCK = np.dtype([(name, np.intp) for name in ("left", "right", "direct_cut", "mirror_cut")])
"""The block of K between the groups `left` and `right`, and how much of it is used.

Its direct part loses its last `direct_cut` rows and columns, and its mirror part its last `mirror_cut`.
The mirror's cut is never the smaller one.
"""


class Side(NamedTuple):
    """The cores on one side of the traces: all the G_a, or all the G_b."""

    values: Array
    """Their elements as a flat array: in real form for the left side, and in compact form for the right."""
    stacks: Array
    """One `STACK` per group."""
    places: Array
    """Each core's row or column in the result."""


def block_traces(
    blocks: Array, grams: tuple[Array, Array], left: Side, right: Side, *, symmetric: bool = False
) -> Array:
    """Tr(G_a K G_b K) for the cores of the given blocks, and zero for others. Shape (left, right cores).

    `symmetric` fills the transposed elements too. `grams` holds the two factors K. If they are different
    matrices K and K̄, then Tr(G_a K G_b K̄) is the mean of the results for their two orders.
    """
    area = left.stacks["width"].max() * right.stacks["width"].max()
    scratch = aligned_empty(3 * area).reshape(3, area)
    compact_area = right.stacks["width"].max() ** 2 // 4
    compact = aligned_empty(left.stacks["count"].max() * compact_area)
    out = np.zeros((len(left.places), len(right.places)), np.float32)
    # Blocks with the same cut and left group follow each other, so that they find their cores in the cache.
    blocks = blocks[np.lexsort((blocks["left"], blocks["direct_cut"]))]
    _fill_traces(blocks, *grams, tuple(left), tuple(right), scratch, compact, out, symmetric)
    return out


def block_squares(gram: Array, stacks: Array, spare: Array) -> Array:
    """The sum of squares of each block of K, without the last `spare[g]` columns of each group g.

    The shape is (2, groups, groups): first the direct parts, and then the mirror parts.
    """
    out = np.zeros((2, len(stacks), len(stacks)))
    _fill_squares(gram, stacks, spare, out)
    return out


def fill_gram(rows: Array, blocks: Array, stacks: Array, gram: Array, done: Array | None = None) -> None:
    """Compute K = Y Yᵀ into the upper triangle of `gram`, but only as far as `block_traces` will read it.

    `rows` is Y. Each of the `blocks` is filled up to the cut of its direct part. `done` lists shorter forms
    of those blocks, which `gram` holds already.
    """
    cuts = _cuts(blocks, stacks)
    done_cuts = _cuts(blocks[:0] if done is None else done, stacks)
    strip = aligned_empty(rows.shape[1] * STRIP)
    _fill_gram(rows, cuts, done_cuts, stacks, strip, gram)


def quadratic_forms(amplitudes: Array, cores: Side) -> Array:
    """aᵀ G a for each row a of `amplitudes` and each core G, given in compact form. Shape (rows, cores).

    With a's cosine and sine amplitudes c and s, and G's compact form g, that is cᵀ g (c + s) + sᵀ g (s − c).
    """
    size = cores.stacks["width"].max() // 2 * STRIP
    factors = aligned_empty(3 * size).reshape(3, size)
    out = np.empty((len(amplitudes), len(cores.places)), np.float32)
    _fill_forms(np.ascontiguousarray(amplitudes), *cores, factors, out)
    return out


@kernel
def _fill_traces(
    blocks: Array,
    gram: Array,
    other_gram: Array,
    left_side: tuple[Array, ...],
    right_side: tuple[Array, ...],
    scratch: Array,
    compact: Array,
    out: Array,
    symmetric: bool,
) -> None:
    """For each block, compute the compact form of M for every left core, and dot it with the right cores.

    `scratch` has three rows: two for the factors from `_arrange`, and one for a product. `compact` holds
    the forms of M of one block.
    """
    left_cores, left_stacks, left_places = left_side
    right_compact, right_stacks, right_places = right_side
    transposed_at = scratch.shape[1]
    product_at = 2 * scratch.shape[1]
    last_shape = ZERO, ZERO
    for block in blocks:
        left, right = left_stacks[block.left], right_stacks[block.right]
        # The block's rows; its columns in compact form; and those columns rounded up to whole vectors.
        rows, mirror_rows = left.width - block.direct_cut, left.width - block.mirror_cut
        used, mirror_used = (right.width - block.direct_cut) // 2, (right.width - block.mirror_cut) // 2
        padded, mirror_padded = used + -used % LANES, mirror_used + -mirror_used % LANES
        side = right.width // 2
        area = used * side  # The elements in a compact form's leading rows, which are all that is used.
        for i in range(2 * rows * padded):
            scratch[0, i] = scratch[2, i] = 0
        if (used, side) != last_shape:  # Otherwise the columns beyond `padded` are still zero.
            last_shape = used, side
            for i in range(len(compact)):
                compact[i] = 0
        _arrange(gram, other_gram, left.column, right.column, rows, used, mirror_used, padded, scratch)

        below = rows * padded  # The mirror part lies below the direct one.
        product = (scratch, product_at, padded)
        mirror_product = (scratch, product_at + below, padded)
        for a in range(left.count):
            core = (left_cores, left.start + a * left.width**2, left.width)
            multiply(core, (scratch, ZERO, padded), product, rows, rows, padded)
            multiply(core, (scratch, below, padded), mirror_product, mirror_rows, mirror_rows, mirror_padded)
            transposed = (scratch, transposed_at, 2 * rows)
            multiply(transposed, product, (compact, a * area, side), used, rows + mirror_rows, padded)
        places = left_places[left.first_core :], right_places[right.first_core :]
        _dot_products(compact, area, right_compact, left.count, right, places, out, symmetric)


@helper
def _arrange(
    gram: Array,
    other_gram: Array,
    top: int,
    first: int,
    rows: int,
    used: int,
    mirror_used: int,
    padded: int,
    scratch: Array,
) -> None:
    """Lay a block out as the two factors of M's compact form.

    For a part with the cosine columns c and the sine columns s, that form is 2 cᵀ G (c + s). The first row
    of `scratch` gets both parts' c + s, one below the other, and the second their 2 cᵀ, side by side.
    """
    half = np.float32(0.5)
    for part in range(2):
        sign = np.float32(1 - 2 * part)
        columns = mirror_used if part else used
        for i in range(0, rows, 2):
            row = part * rows + i
            for q in range(columns):
                x, y = _part_of_cell(gram, top + i, first + 2 * q, sign)
                scratch[0, np.uintp(row * padded + q)] = half * (x + y)
                scratch[0, np.uintp((row + 1) * padded + q)] = half * sign * (x - y)
                x, y = _part_of_cell(other_gram, top + i, first + 2 * q, sign)
                scratch[1, np.uintp(2 * q * rows + row)] = x
                scratch[1, np.uintp(2 * q * rows + row + 1)] = -sign * y
    for q in range(mirror_used, used):
        for i in range(rows):
            scratch[1, np.uintp((2 * q + 1) * rows + i)] = 0


@helper
def _part_of_cell(upper: Array, i: int, j: int, sign: np.float32) -> tuple[np.float32, np.float32]:
    """x and y of one part ½ [[x, y], [∓y, ±x]] of the 2 × 2 cell of K that begins at (i, j).

    `sign` is 1 for the direct part, and −1 for the mirror part.
    """
    low, high = np.uintp(min(i, j)), np.uintp(max(i, j))
    one = np.uintp(1)
    above = upper[low, high + one]
    below = above if i == j else upper[low + one, high]
    if i > j:
        above, below = below, above
    return upper[low, high] + sign * upper[low + one, high + one], above - sign * below


@helper
def _dot_products(
    compact: Array,
    area: int,
    right_compact: Array,
    count: int,
    right: np.record,
    places: tuple[Array, Array],
    out: Array,
    symmetric: bool,
) -> None:
    """Write to `out` the dot products of the `count` forms in `compact` with the cores of `right`."""
    step = right.width**2 // 4
    for a in range(0, count, DOTS):
        for b in range(0, right.count, DOTS):
            # Beyond the last form, the last one stands in. Its products are dropped.
            lefts = (compact, a * area, area, count - 1 - a)
            rights = (right_compact, right.start // 4 + b * step, step, right.count - 1 - b)
            dots = dot_tile(lefts, rights, area)
            for i in range(min(DOTS, count - a)):
                for j in range(min(DOTS, right.count - b)):
                    row, column = np.uintp(places[0][a + i]), np.uintp(places[1][b + j])
                    out[row, column] = dots[DOTS * i + j]
                    if symmetric:
                        out[column, row] = dots[DOTS * i + j]


@kernel
def _fill_squares(gram: Array, stacks: Array, spare: Array, out: Array) -> None:
    for g in range(len(stacks)):
        for other in range(g, len(stacks)):
            for part in range(2):
                sign = np.float32(1 - 2 * part)
                total = np.float32(0)
                for i in range(0, stacks[g].width - spare[g], 2):
                    for j in range(0, stacks[other].width - spare[other], 2):
                        x, y = _part_of_cell(gram, stacks[g].column + i, stacks[other].column + j, sign)
                        total += x * x + y * y
                out[part, g, other] = out[part, other, g] = total / 2


def _cuts(blocks: Array, stacks: Array) -> Array:
    """The direct cut for each pair of groups, in either order. An unlisted block is cut to nothing."""
    cuts = np.full((len(stacks), len(stacks)), stacks["width"].max())
    cuts[blocks["left"], blocks["right"]] = cuts[blocks["right"], blocks["left"]] = blocks["direct_cut"]
    return cuts


@kernel
def _fill_gram(rows: Array, cuts: Array, done_cuts: Array, stacks: Array, strip: Array, gram: Array) -> None:
    """Compute K one strip of columns at a time, whose rows of Y then stay in the fastest cache."""
    depth, size = rows.shape[1], len(gram)
    for group in range(len(stacks)):
        right = stacks[group]
        end = right.column + right.width
        for column in range(right.column, end, STRIP):
            is_packed = False
            for other in range(group + 1):
                left, cut, done_cut = stacks[other], cuts[group, other], done_cuts[group, other]
                if column >= end - cut:
                    continue
                start = left.column + (left.width - done_cut if column < end - done_cut else 0)
                stop = min(left.column + left.width - cut, column + STRIP)
                if start < stop and not is_packed:
                    _pack(rows, column, strip)
                    is_packed = True
                for row in range(start, stop, TILE_ROWS):
                    tile = (gram, row * size + column, size)
                    multiply_narrow_tile((rows, row * depth, depth), (strip, ZERO, STRIP), tile, depth)


@helper
def _pack(rows: Array, first: int, strip: Array) -> None:
    """Copy STRIP rows, from the row `first` on, into `strip` as its columns."""
    for i in range(rows.shape[1]):
        for j in range(STRIP):
            strip[np.uintp(i * STRIP + j)] = rows[np.uintp(first + j), i]


@kernel
def _fill_forms(
    amplitudes: Array, compact: Array, stacks: Array, places: Array, factors: Array, out: Array
) -> None:
    """Compute the quadratic forms of LANES vectors at a time.

    `factors` has three rows: for [c, s], for [c + s, s − c], and for g times the latter. So the first half
    of a strip's columns serves the first term of those vectors, and its other half the second term.
    """
    size = factors.shape[1]
    for stack in stacks:
        rank = stack.width // 2
        for first in range(0, len(amplitudes), LANES):
            count = min(LANES, len(amplitudes) - first)
            for p in range(rank):
                for lane in range(LANES):
                    row = first + min(lane, count - 1)  # Beyond the last vector, the last stands in.
                    cosine = amplitudes[row, stack.column + 2 * p]
                    sine = amplitudes[row, stack.column + 2 * p + 1]
                    i = p * STRIP + lane
                    factors[0, i], factors[0, i + LANES] = cosine, sine
                    factors[1, i], factors[1, i + LANES] = cosine + sine, sine - cosine
            for a in range(stack.count):
                for p in range(0, rank, TILE_ROWS):
                    core = (compact, stack.start // 4 + (a * rank + p) * rank, rank)
                    multiply_narrow_tile(
                        core, (factors, size, STRIP), (factors, 2 * size + p * STRIP, STRIP), rank
                    )
                for lane in range(count):
                    total = np.float32(0)
                    for n in range(2 * rank):
                        i = n * LANES + lane
                        total += factors[0, np.uintp(i)] * factors[2, np.uintp(i)]
                    out[first + lane, places[stack.first_core + a]] = total
