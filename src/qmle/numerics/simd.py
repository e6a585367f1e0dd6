"""Operations on neighbouring array elements at once, for use inside kernels.

Numba vectorises simple loops, but not several statements in a row. These say so in LLVM's portable vector
types. They check no bounds, and take contiguous arrays with indices into their flattened forms.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 8
"""The side of the square that `multiply_tile` fills. Its rows fit in the processor's registers."""

_FOUR_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_TILE_ROW = ir.VectorType(ir.FloatType(), TILE)
_LOOSE = ("reassoc", "contract")


@intrinsic
def add_four(_: Any, array: Any, index: Any, weights: Any, factor: Any) -> Any:
    """array.flat[index : index + 4] += factor × weights, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, index, weights, factor = arguments
        vectors = _Vectors(builder, _FOUR_DOUBLES)
        place = builder.gep(_data(context, builder, signature.args[0], array), [index])
        total = vectors.multiply_add(vectors.of_tuple(weights), vectors.repeated(factor), vectors.load(place))
        vectors.store(total, place)

    return types.void(array, types.intp, weights, types.float64), generate


@intrinsic
def horner_four(_: Any, array: Any, index: Any, weights: Any, stride: Any, terms: Any, x: Any) -> Any:
    """Σ_p x^p (array.flat[index + p·stride :][:4] @ weights) for p < terms, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, weights, stride, terms, x = arguments
        vectors = _Vectors(builder, _FOUR_DOUBLES)
        start = builder.gep(_data(context, builder, signature.args[0], array), [index])
        total = vectors.zero_variable()
        with cgutils.for_range(builder, terms) as loop:
            power = builder.sub(builder.sub(terms, terms.type(1)), loop.index)
            coefficients = vectors.load(_advanced(builder, start, power, stride))
            builder.store(vectors.multiply_add(builder.load(total), vectors.repeated(x), coefficients), total)
        weighted = builder.fmul(builder.load(total), vectors.of_tuple(weights))
        a, b, c, d = (builder.extract_element(weighted, ir.IntType(32)(i)) for i in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(array, types.intp, weights, types.intp, types.intp, types.float64), generate


@intrinsic
def multiply_tile(_: Any, left: Any, right: Any, out: Any, depth: Any) -> Any:
    """out[:TILE, :TILE] = left[:TILE, :depth] @ right[:depth, :TILE], in single precision.

    Each matrix is a tuple: an array, the index of the matrix's first element, and the step between its rows.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows_of(which: int) -> Any:
            array, first, step = cgutils.unpack_tuple(builder, arguments[which])
            start = builder.gep(_data(context, builder, signature.args[which][0], array), [first])
            return lambda row: _advanced(
                builder, start, step.type(row) if isinstance(row, int) else row, step
            )

        left_row, right_row, out_row = rows_of(0), rows_of(1), rows_of(2)
        vectors = _Vectors(builder, _TILE_ROW)
        totals = [vectors.zero_variable() for _ in range(TILE)]
        with cgutils.for_range(builder, arguments[3]) as loop:
            factors = vectors.load(right_row(loop.index))
            for row, total in enumerate(totals):
                element = vectors.repeated(builder.load(builder.gep(left_row(row), [loop.index])))
                builder.store(vectors.multiply_add(element, factors, builder.load(total)), total)
        for row, total in enumerate(totals):
            vectors.store(builder.load(total), out_row(row))

    return types.void(left, right, out, types.intp), generate


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _advanced(builder: Any, pointer: Any, steps: Any, stride: Any) -> Any:
    return builder.gep(pointer, [builder.mul(steps, stride)])


class _Vectors:
    """Writes the instructions for vectors of one type."""

    def __init__(self, builder: Any, vector_type: Any) -> None:
        self.builder = builder
        self.type = vector_type

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.type.as_pointer()), align=1)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, self.type.as_pointer()), align=1)

    def zero_variable(self) -> Any:
        return cgutils.alloca_once_value(self.builder, self.type([0.0] * self.type.count))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_LOOSE), c, flags=_LOOSE)

    def repeated(self, value: Any) -> Any:
        return self._of([value] * self.type.count)

    def of_tuple(self, values: Any) -> Any:
        return self._of(cgutils.unpack_tuple(self.builder, values))

    def _of(self, values: list[Any]) -> Any:
        vector = self.type(ir.Undefined)
        for i, value in enumerate(values):
            vector = self.builder.insert_element(vector, value, ir.IntType(32)(i))
        return vector
