"""Operations on four neighbouring array elements, for use inside kernels.

Numba vectorises loops, but not four statements in a row. These say so in LLVM's portable vector types.
They check no bounds, and take a contiguous array of doubles with an index into its flattened form.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_LOOSE = ("reassoc", "contract")


@intrinsic
def add_four(_: Any, array: Any, index: Any, weights: Any, factor: Any) -> Any:
    """array.flat[index : index + 4] += factor × weights"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, weights = _pointer(builder, data, arguments[1]), _from_tuple(builder, arguments[2])
        product = builder.fmul(weights, _vector(builder, [arguments[3]] * 4), flags=_LOOSE)
        builder.store(builder.fadd(builder.load(pointer, align=8), product, flags=_LOOSE), pointer, align=8)

    return types.void(array, types.intp, weights, types.float64), generate


@intrinsic
def horner_four(_: Any, array: Any, index: Any, weights: Any, stride: Any, terms: Any, x: Any) -> Any:
    """Σ_p x^p (array.flat[index + p·stride :][:4] @ weights), for p below the length of the tuple `terms`."""
    count = len(terms)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        index, stride, x = arguments[1], arguments[3], _vector(builder, [arguments[5]] * 4)
        total = _FOUR([0.0] * 4)
        for p in reversed(range(count)):
            pointer = _pointer(builder, data, builder.add(index, builder.mul(stride, stride.type(p))))
            total = builder.fadd(
                builder.fmul(total, x, flags=_LOOSE), builder.load(pointer, align=8), flags=_LOOSE
            )
        total = builder.fmul(total, _from_tuple(builder, arguments[2]))
        a, b, c, d = (builder.extract_element(total, ir.IntType(32)(i)) for i in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(array, types.intp, weights, types.intp, terms, types.float64), generate


def _pointer(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _FOUR.as_pointer())


def _from_tuple(builder: Any, values: Any) -> Any:
    return _vector(builder, [builder.extract_value(values, i) for i in range(4)])


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = _FOUR(ir.Undefined)
    for i, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(i))
    return vector
