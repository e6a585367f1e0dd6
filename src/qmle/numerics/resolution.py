"""Products with a banded resolution matrix, stored by diagonals: A[d, i] = R[i, i − h + d]."""

import numpy as np

from qmle.numerics.jit import kernel
from qmle.units import Array


def transpose(diagonals: Array) -> Array:
    """The diagonals of Rᵀ. Entries that would lie outside the matrix are dropped."""
    width, size = diagonals.shape
    padded = np.pad(diagonals, ((0, 0), (width // 2, width // 2)))
    return np.array([padded[width - 1 - d, d : d + size] for d in range(width)])


def apply_to_rows(diagonals: Array, rows: Array) -> None:
    """Replace each row x by R x."""
    _apply_to_rows(diagonals.astype(rows.dtype), tuple(range(len(diagonals))), rows)


def sandwich(diagonals: Array, matrix: Array) -> Array:
    """R M Rᵀ for a symmetric M. Only upper triangles count; M's lower one is scratch space."""
    result = np.zeros(matrix.shape, matrix.dtype)
    _sandwich(diagonals.astype(matrix.dtype), tuple(range(len(diagonals))), matrix, result)
    return result


# The compiler vectorises a loop over pixels only if it runs from zero, and if the loop over diagonals
# inside it has a fixed length. So loops run over slices, and `taps`, a tuple, carries that length.


@kernel
def _apply_to_rows(diagonals: Array, taps: tuple[int, ...], rows: Array) -> None:
    padded = np.zeros(rows.shape[1] + len(taps) - 1, rows.dtype)
    inner = padded[len(taps) // 2 :]
    for row in rows:
        for i in range(len(row)):
            inner[i] = row[i]
        _convolve(diagonals, taps, padded, row, 0)


@kernel
def _sandwich(diagonals: Array, taps: tuple[int, ...], matrix: Array, result: Array) -> None:
    size, half = len(matrix), len(taps) // 2
    for i in range(size):
        for j in range(max(i - 2 * half, 0), i):
            matrix[i, j] = matrix[j, i]
    flat, padded = matrix.ravel(), np.zeros(size + 2 * half, matrix.dtype)
    for i in range(size):
        first = max(i - half, 0)
        line = padded[half + first : half + size]
        for j in range(len(line)):
            total = matrix.dtype.type(0)
            for d in range(len(taps)):
                row = min(max(i - half + d, 0), size - 1)  # R is zero beyond the matrix.
                total += diagonals[d, i] * flat[np.uintp(row * size + first + j)]
            line[j] = total
        _convolve(diagonals, taps, padded, result[i], i)


@kernel
def _convolve(diagonals: Array, taps: tuple[int, ...], padded: Array, result: Array, first: int) -> None:
    for i in range(len(result) - first):
        total = result.dtype.type(0)
        for d in range(len(taps)):
            total += diagonals[d, np.uintp(first + i)] * padded[np.uintp(first + i + d)]
        result[np.uintp(first + i)] = total
