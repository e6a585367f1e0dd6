"""Operations on several neighbouring array elements at once (SIMD), for use inside kernels.

Numba vectorises simple loops, but not several statements in a row. The functions here are numba intrinsics:
each returns its signature and a function that writes its instructions, in LLVM's portable vector types.
They check no bounds, and take contiguous arrays with indices into their flattened forms.

A *tile* is a part of a matrix product that is small enough to be summed in the processor's registers.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
"""The number of single-precision values in one of the processor's vectors."""
TILE_ROWS = 4
"""The number of rows in a tile."""
DOTS = 3
"""`dot_tile` takes this many vectors from each side."""

_FOUR_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
# The four cubic B-splines around a point, as polynomials in its fraction of a step, from the cube down.
_SPLINE_SIXTHS = ((-1, 3, -3, 1), (3, -6, 3, 0), (-3, 0, 3, 0), (1, 4, 1, 0))
# These flags let the compiler reorder sums, and fuse a multiplication with an addition.
_LOOSE = ("reassoc", "contract")


class _Vectors:
    """Writes the LLVM instructions for vectors of one type."""

    def __init__(self, builder: Any, vector_type: Any) -> None:
        self.builder = builder
        self.type = vector_type

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.type.as_pointer()), align=1)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, self.type.as_pointer()), align=1)

    def zero_variable(self) -> Any:
        """A variable that holds a vector, and begins as zero."""
        return cgutils.alloca_once_value(self.builder, self.type([0.0] * self.type.count))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        """a × b + c, element by element."""
        return self.builder.fadd(self.builder.fmul(a, b, flags=_LOOSE), c, flags=_LOOSE)

    def sum(self, vector: Any) -> Any:
        """The sum of a vector's elements, added in pairs."""
        terms = [self.builder.extract_element(vector, ir.IntType(32)(i)) for i in range(self.type.count)]
        while half := len(terms) // 2:
            terms = [self.builder.fadd(terms[i], terms[half + i]) for i in range(half)]
        return terms[0]

    def repeated(self, value: Any) -> Any:
        """A vector with `value` in every element."""
        vector = self.type(ir.Undefined)
        for lane in range(self.type.count):
            vector = self.builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector


@intrinsic
def add_spline(_: Any, array: Any, index: Any, fraction: Any, factor: Any) -> Any:
    """array.flat[index : index + 4] += factor × (the four B-splines at `fraction`), in double precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, index, fraction, factor = arguments
        vectors = _Vectors(builder, _FOUR_DOUBLES)
        place = builder.gep(_data(context, builder, signature.args[0], array), [index])
        weights = _spline_weights(vectors, fraction)
        vectors.store(vectors.multiply_add(weights, vectors.repeated(factor), vectors.load(place)), place)

    return types.void(array, types.intp, types.float64, types.float64), generate


@intrinsic
def spline_polynomial(_: Any, array: Any, index: Any, fraction: Any, stride: Any, terms: Any, x: Any) -> Any:
    """A polynomial in x whose coefficients are looked up in tables of B-splines, in double precision.

    It is Σ_p x^p (array.flat[index + p·stride :][:4] @ the four B-splines at `fraction`), for p < terms.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, fraction, stride, terms, x = arguments
        vectors = _Vectors(builder, _FOUR_DOUBLES)
        start = builder.gep(_data(context, builder, signature.args[0], array), [index])
        total = vectors.zero_variable()
        with cgutils.for_range(builder, terms) as loop:
            power = builder.sub(builder.sub(terms, terms.type(1)), loop.index)
            coefficients = vectors.load(_advanced(builder, start, power, stride))
            builder.store(vectors.multiply_add(builder.load(total), vectors.repeated(x), coefficients), total)
        return vectors.sum(builder.fmul(builder.load(total), _spline_weights(vectors, fraction)))

    return types.float64(array, types.intp, types.float64, types.intp, types.intp, types.float64), generate


@intrinsic
def multiply_narrow_tile(_: Any, left: Any, right: Any, out: Any, depth: Any) -> Any:
    """out[:TILE_ROWS, :2·LANES] = left[:TILE_ROWS, :depth] @ right[:depth, :2·LANES], in single precision.

    Each matrix is a tuple: an array, the index of the matrix's first element, and the step between its rows.
    """
    return types.void(left, right, out, types.intp), partial(_multiply_tile, vectors_per_row=2)


@intrinsic
def multiply_wide_tile(_: Any, left: Any, right: Any, out: Any, depth: Any) -> Any:
    """As `multiply_narrow_tile`, but with 3·LANES columns: as many as the processor's registers hold."""
    return types.void(left, right, out, types.intp), partial(_multiply_tile, vectors_per_row=3)


@intrinsic
def dot_tile(_: Any, left: Any, right: Any, length: Any) -> Any:
    """The dot products of DOTS single-precision vectors on the left with DOTS on the right, row by row.

    `length` is a multiple of LANES. Each side is a tuple: an array, the index of its first vector, the step
    to the next, and the number of the last one that may be read.
    """
    result = types.UniTuple(types.float32, DOTS**2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def starts(side: int) -> Iterator[Any]:
            array, first, step, last = cgutils.unpack_tuple(builder, arguments[side])
            start = builder.gep(_data(context, builder, signature.args[side][0], array), [first])
            for number in map(last.type, range(DOTS)):
                allowed = builder.select(builder.icmp_signed("<", number, last), number, last)
                yield _advanced(builder, start, allowed, step)

        sides = [list(starts(0)), list(starts(1))]
        length = arguments[2]
        vectors = _Vectors(builder, _SINGLES)
        totals = [vectors.zero_variable() for _ in range(DOTS**2)]
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES)) as (index, _):
            lefts, rights = ([vectors.load(builder.gep(start, [index])) for start in side] for side in sides)
            for total, (x, y) in zip(totals, product(lefts, rights), strict=True):
                builder.store(vectors.multiply_add(x, y, builder.load(total)), total)
        return context.make_tuple(builder, result, [vectors.sum(builder.load(total)) for total in totals])

    return result(left, right, types.intp), generate


def _spline_weights(vectors: _Vectors, fraction: Any) -> Any:
    """The values of the four cubic B-splines around a point that lies `fraction` of a step past a knot."""
    weights, *lower_terms = (_FOUR_DOUBLES([sixths / 6 for sixths in term]) for term in _SPLINE_SIXTHS)
    for term in lower_terms:
        weights = vectors.multiply_add(weights, vectors.repeated(fraction), term)
    return weights


def _multiply_tile(context: Any, builder: Any, signature: Any, arguments: Any, vectors_per_row: int) -> None:
    """Write the instructions for a tile of TILE_ROWS rows and `vectors_per_row` × LANES columns."""

    def element(matrix: int, row: Any, column: Any) -> Any:
        array, first, step = cgutils.unpack_tuple(builder, arguments[matrix])
        data = _data(context, builder, signature.args[matrix][0], array)
        return _advanced(builder, builder.gep(data, [builder.add(first, column)]), row, step)

    left, right, out = range(3)
    depth = arguments[3]
    rows = [depth.type(row) for row in range(TILE_ROWS)]
    columns = [depth.type(LANES * n) for n in range(vectors_per_row)]
    vectors = _Vectors(builder, _SINGLES)
    totals = [[vectors.zero_variable() for _ in columns] for _ in rows]
    with cgutils.for_range(builder, depth) as loop:
        right_row = [vectors.load(element(right, loop.index, column)) for column in columns]
        for row, row_totals in zip(rows, totals, strict=True):
            factor = vectors.repeated(builder.load(element(left, row, loop.index)))
            for part, total in zip(right_row, row_totals, strict=True):
                builder.store(vectors.multiply_add(factor, part, builder.load(total)), total)
    for row, row_totals in zip(rows, totals, strict=True):
        for column, total in zip(columns, row_totals, strict=True):
            vectors.store(builder.load(total), element(out, row, column))


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """The pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


def _advanced(builder: Any, pointer: Any, steps: Any, stride: Any) -> Any:
    """The pointer moved on by steps × stride elements."""
    return builder.gep(pointer, [builder.mul(steps, stride)])
