"""Products with a banded resolution matrix R, stored by its 2h + 1 diagonals: A[d, i] = R[i, i − h + d]."""

import numpy as np

from qmle.numerics.jit import ZERO, helper, kernel
from qmle.units import Array

# The kernels take this many diagonals in one sweep along a row. Their machine code then serves every width.
_SWEEP = 4


def transpose(diagonals: Array) -> Array:
    """The diagonals of Rᵀ. Entries that would lie outside the matrix are dropped."""
    width, size = diagonals.shape
    half = width // 2
    padded = np.zeros((width, size + 2 * half), diagonals.dtype)
    padded[:, half : half + size] = diagonals
    # Row d is padded[width − 1 − d, d : d + size], so each begins a row earlier and a column later.
    row_step, step = padded.strides
    return np.ndarray(
        (width, size), padded.dtype, padded, (width - 1) * row_step, (step - row_step, step)
    ).copy()


def apply_to_rows(diagonals: Array, rows: Array) -> None:
    """Replace each row x by R x."""
    sweeps, half = _in_sweeps(diagonals, rows.dtype)
    line = np.zeros(rows.shape[1] + len(sweeps), rows.dtype)
    _apply_to_rows(sweeps, half, rows, line)


def sandwich(diagonals: Array, matrix: Array) -> Array:
    """The upper triangle of R M Rᵀ, from that of a symmetric M. M's lower triangle is scratch space."""
    sweeps, half = _in_sweeps(diagonals, matrix.dtype)
    line = np.zeros(len(matrix) + len(sweeps), matrix.dtype)
    result = np.zeros(matrix.shape, matrix.dtype)
    _sandwich(sweeps, half, matrix, line, result)
    return result


def _in_sweeps(diagonals: Array, dtype: np.dtype) -> tuple[Array, int]:
    """The diagonals as the kernels take them, and the index of the main diagonal among them.

    Empty outer diagonals are dropped, and zeros are added to fill the last sweep.
    """
    middle = len(diagonals) // 2
    is_filled = diagonals.any(axis=1)
    half = max((abs(d - middle) for d in np.nonzero(is_filled)[0].tolist()), default=0)
    width = 2 * half + 1
    sweeps = np.zeros((width + -width % _SWEEP, diagonals.shape[1]), dtype)
    sweeps[:width] = diagonals[middle - half : middle + half + 1]
    return sweeps, half


@kernel
def _apply_to_rows(diagonals: Array, half: int, rows: Array, line: Array) -> None:
    """Replace each row x by R x. `line` holds a copy of the row, with zeros beyond both of its ends."""
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            line[np.uintp(half + i)] = rows[row, i]
            rows[row, i] = 0
        _add_convolution(diagonals, line, rows, row, ZERO)


@kernel
def _sandwich(diagonals: Array, half: int, matrix: Array, line: Array, result: Array) -> None:
    """Add the upper triangle of R M Rᵀ to `result`, row by row."""
    size = len(matrix)
    # The product also reads the elements of M just below its diagonal.
    for i in range(size):
        for j in range(max(i - 2 * half, 0), i):
            matrix[i, j] = matrix[j, i]
    for i in range(size):
        # `line` becomes row i of R M, from the first column that the upper triangle needs.
        first = max(i - half, 0)
        for j in range(size - first):
            line[np.uintp(half + first + j)] = 0
        for d in range(0, len(diagonals), _SWEEP):
            for j in range(size - first):
                total = line[np.uintp(half + first + j)]
                for step in range(_SWEEP):
                    # R is zero beyond the matrix and beyond its band, so any row will do there.
                    row = max(min(i - half + d + step, i + half, size - 1), 0)
                    total += diagonals[np.uintp(d + step), i] * matrix[row, np.uintp(first + j)]
                line[np.uintp(half + first + j)] = total
        _add_convolution(diagonals, line, result, i, i)


@helper
def _add_convolution(diagonals: Array, line: Array, result: Array, row: int, first: int) -> None:
    """result[row, i] += Σ_d diagonals[d, i] line[i + d], for i from `first` on."""
    for d in range(0, len(diagonals), _SWEEP):
        for i in range(result.shape[1] - first):
            pixel = np.uintp(first + i)
            total = result[row, pixel]
            for step in range(_SWEEP):
                total += diagonals[np.uintp(d + step), pixel] * line[np.uintp(first + i + d + step)]
            result[row, pixel] = total
