"""Products with a banded resolution matrix, stored by diagonals: A[d, i] = R[i, i − h + d]."""

import numpy as np

from qmle.estimator.jit import kernel
from qmle.units import Array


def transpose(diagonals: Array) -> Array:
    """The diagonals of Rᵀ. Entries that would lie outside the matrix are dropped."""
    width, size = diagonals.shape
    padded = np.pad(diagonals, ((0, 0), (width // 2, width // 2)))
    return np.array([padded[width - 1 - d, d : d + size] for d in range(width)])


@kernel
def apply_to_rows(diagonals: Array, rows: Array) -> None:
    """Replace each row x by R x."""
    width, size = diagonals.shape
    padded = np.zeros(size + width - 1, rows.dtype)
    for row in range(len(rows)):
        _copy(rows[row], padded[width // 2 :])
        _convolve(diagonals, padded, rows[row], 0)


@kernel
def sandwich(diagonals: Array, matrix: Array) -> Array:
    """R M Rᵀ for a symmetric M. Only upper triangles count; M's lower one is scratch space."""
    width, size = diagonals.shape
    half = width // 2
    for i in range(size):
        for j in range(max(i - 2 * half, 0), i):
            matrix[i, j] = matrix[j, i]
    result = np.zeros_like(matrix)
    padded = np.zeros(size + 2 * half)
    for i in range(size):
        first = max(i - half, 0)
        line = padded[half + first : half + size]
        line[:] = 0
        for d in range(max(half - i, 0), min(width, size + half - i)):
            weight, source = diagonals[d, i], matrix[i - half + d, first:]
            for j in range(len(line)):
                line[j] += weight * source[j]
        _convolve(diagonals, padded, result[i], i)
    return result


@kernel
def _convolve(diagonals: Array, padded: Array, result: Array, first: int) -> None:
    # Loops run over slices from zero, because only then does the compiler vectorise them.
    out = result[first:]
    out[:] = 0
    for d in range(len(diagonals)):
        weights, source = diagonals[d, first:], padded[first + d :]
        for i in range(len(out)):
            out[i] += weights[i] * source[i]


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
