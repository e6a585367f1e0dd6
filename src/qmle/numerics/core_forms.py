"""aᵀ G a for many small cores G, in the compact forms of `block_traces`, and many vectors a.

With a's cosine and sine amplitudes c and s, and G's compact form g, that is cᵀ g (c + s) + sᵀ g (s − c).
"""

import numpy as np

from qmle.numerics.block_traces import Side
from qmle.numerics.jit import kernel
from qmle.numerics.simd import LANES, TILE_ROWS, multiply_narrow_tile
from qmle.numerics.small_products import aligned_empty
from qmle.units import Array

# A tile's first half of columns serves the first term of LANES vectors, and its other half the second.
_WIDTH = 2 * LANES


def quadratic_forms(amplitudes: Array, cores: Side) -> Array:
    """For each row a of `amplitudes`, in single precision. The shape is (rows, cores)."""
    size = cores.stacks["width"].max() // 2 * _WIDTH
    factors = aligned_empty(3 * size).reshape(3, size)
    out = np.empty((len(amplitudes), len(cores.places)), np.float32)
    _fill_forms(np.ascontiguousarray(amplitudes), *cores, factors, out)
    return out


@kernel
def _fill_forms(
    amplitudes: Array, compact: Array, stacks: Array, places: Array, factors: Array, out: Array
) -> None:
    """`factors` has three rows: for [c, s], for [c + s, s − c], and for g times that."""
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
                    i = p * _WIDTH + lane
                    factors[0, i], factors[0, i + LANES] = cosine, sine
                    factors[1, i], factors[1, i + LANES] = cosine + sine, sine - cosine
            for a in range(stack.count):
                for p in range(0, rank, TILE_ROWS):
                    core = (compact, stack.start // 4 + (a * rank + p) * rank, rank)
                    multiply_narrow_tile(
                        core, (factors, size, _WIDTH), (factors, 2 * size + p * _WIDTH, _WIDTH), rank
                    )
                for lane in range(count):
                    total = np.float32(0)
                    for n in range(2 * rank):
                        i = n * LANES + lane
                        total += factors[0, np.uintp(i)] * factors[2, np.uintp(i)]
                    out[first + lane, places[stack.first_core + a]] = total
