"""Symmetric matrices whose blocks away from the diagonal have low rank.

A covariance that is smooth at long lags is one, and so is its inverse. Work by halves then costs N² r in
place of N³. No rank is assumed: each block is probed, and one that does not compress is taken whole.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from qmle.numerics.small_matrices import STRIP, weighted_square
from qmle.units import Array

# What is left of a block, in units in which the matrix has no eigenvalue far below one (or, for an
# inverse, above one). It bounds the relative error of what is computed from it.
_TOLERANCE = 1e-7
# A block is probed with this many random vectors at first, and then with twice as many each time.
_FIRST_PROBES, _MOST_PROBES = 32, 256
# So many probes in a row must find nothing new. Each misses a residue of ten tolerances once in 12 times.
_SPARE_PROBES = 5
# With fewer rows than this for each probe, dense products are faster.
_ROWS_A_PROBE = 4
_SMALLEST_SQUARED_BY_HALVES = 400
# Rows that are updated at a time.
_STRIP = 96


@dataclass(frozen=True, eq=False)
class Factors:
    """The block `left @ right.T`."""

    left: Array
    """Shape (rows, rank)."""
    right: Array
    """Shape (columns, rank)."""


def corner_factors(matrix: Array, scale: Array) -> Factors | None:
    """The block between the two halves, or None where low rank would not pay.

    The error is judged on the matrix with its rows and columns multiplied by `scale`.
    """
    if matrix.dtype == np.float32:  # Its rounding is above the tolerance.
        return None
    half = len(matrix) // 2
    block = matrix[:half, half:]
    row_scale, column_scale = scale[:half, None], scale[half:, None]
    count = _FIRST_PROBES
    while count <= min(half / _ROWS_A_PROBE, _MOST_PROBES):
        responses = row_scale * (block @ (column_scale * _probes(count, len(column_scale))))
        basis = _basis_if_complete(responses)
        if basis is not None:
            return Factors(basis / row_scale, block.T @ (basis * row_scale))
        count *= 2
    return None


def around_diagonal(matrix: Array, diagonal: Array, precision: type = np.float64) -> Array:
    """The upper triangle of M diag(d) M, for a positive d and a positive semi-definite M.

    `precision` is the least that will do.
    """
    if matrix.dtype == np.float32 and len(matrix) >= STRIP:
        return weighted_square(matrix, diagonal)
    if len(matrix) < _SMALLEST_SQUARED_BY_HALVES:
        return gram(matrix.astype(precision, copy=False) * np.sqrt(diagonal).astype(precision)[:, None])
    out = np.zeros(matrix.shape)
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    _write_around_diagonal(matrix, diagonal, scale, out)
    return out


def gram(rows: Array) -> Array:
    """The upper triangle of Xᵀ X, in the precision of X."""
    return blas.get_blas_funcs("syrk", (rows,))(1.0, rows.T, lower=1).T


def _write_around_diagonal(matrix: Array, diagonal: Array, scale: Array, out: Array) -> None:
    corner = corner_factors(matrix, scale)
    if corner is None:
        out[:] = gram(matrix * np.sqrt(diagonal)[:, None])
        return
    # With M = [[A, U Vᵀ], [V Uᵀ, B]], multiply the blocks out.
    u, v = corner.left, corner.right
    top, bottom = slice(len(u)), slice(len(u), None)
    weighted_u = diagonal[top, None] * u
    weighted_v = diagonal[bottom, None] * v
    _write_around_diagonal(matrix[top, top], diagonal[top], scale[top], out[top, top])
    _write_around_diagonal(matrix[bottom, bottom], diagonal[bottom], scale[bottom], out[bottom, bottom])
    add_to_upper(out[top, top], u @ (v.T @ weighted_v), u)
    add_to_upper(out[bottom, bottom], v @ (u.T @ weighted_u), v)
    left = np.hstack([matrix[top, top] @ weighted_u, u])
    right = np.hstack([v, matrix[bottom, bottom] @ weighted_v])
    np.matmul(left, right.T, out=out[top, bottom])


def add_to_upper(matrix: Array, left: Array, right: Array) -> None:
    """Add `left @ right.T` to the upper triangle, in strips that stay in cache. The lower one is spoilt."""
    for first in range(0, len(matrix), _STRIP):
        strip = slice(first, first + _STRIP)
        matrix[strip, first:] += left[strip] @ right[first:].T


def _basis_if_complete(responses: Array) -> Array | None:
    """Orthonormal columns that span a block, from its products with random probes; None if too few.

    In their QR decomposition, |R_jj| is the part of probe j's response that the earlier ones missed.
    """
    packed, reflectors, *_ = lapack.dgeqrf(responses)
    missed = abs(packed.diagonal())
    rank = 1 + np.flatnonzero(~(missed < _TOLERANCE)).max(initial=0)
    if rank + _SPARE_PROBES > len(missed):
        return None
    return lapack.dorgqr(packed[:, :rank], reflectors[:rank])[0]


def _probes(count: int, length: int) -> Array:
    """Shape (length, count). They are always the same, so that a result depends on its matrix alone."""
    return _random_rows(count, 1 << length.bit_length())[:length]


@lru_cache(maxsize=16)
def _random_rows(count: int, length: int) -> Array:
    return np.random.default_rng(0).standard_normal((length, count))
