"""Symmetric matrices whose blocks away from the diagonal have low rank.

A covariance that is smooth at long lags is such a matrix, and so is its inverse. For the rank r, work by
halves then costs N² r in place of N³. No rank is assumed: each block is *probed*, that is, multiplied by
random vectors until they find nothing new. A block that does not compress is taken whole.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from qmle.numerics.block_diagonal import Diagonal, Noise
from qmle.numerics.pixel_pairs import mirror
from qmle.numerics.small_matrices import STRIP, weighted_square
from qmle.units import Array

# The most of a block that its factors may miss. The matrix is first scaled so that it has no eigenvalue far
# below one (or, for an inverse, above one), so this bounds the relative error of what is computed from it.
_TOLERANCE = 1e-7
# A block is probed with this many random vectors at first, and then with twice as many each time.
_FIRST_PROBES = 32
_MOST_PROBES = 256
# This many probes in a row must find nothing new. Each misses a residue of ten tolerances once in 12 times.
_SPARE_PROBES = 5
# With fewer rows per probe than this, dense products are faster.
_ROWS_PER_PROBE = 4
# `around_noise` takes a matrix with fewer rows than this whole.
_SMALLEST_SQUARED_BY_HALVES = 400
# `add_to_upper` updates this many rows at a time, which keeps them in cache.
_ROWS_PER_UPDATE = 96
# The upper triangle of a product is computed in about this many strips, of at least so many rows.
_STRIPS, _FEWEST_ROWS_PER_STRIP = 10, 48
# In mixed precision, a strip has this many rows, and is in double precision up to so far beyond its last.
_ROWS_PER_MIXED_STRIP, _REACH_OF_DOUBLE = 128, 48


@dataclass(frozen=True, eq=False)
class Factors:
    """A block of low rank, as the product `left @ right.T`."""

    left: Array
    """The left factor, shape (rows, rank)."""
    right: Array
    """The right factor, shape (columns, rank)."""


def corner_factors(matrix: Array, scale: Array, half: int) -> Factors | None:
    """The factors of the block between the first `half` rows and the rest, or None if low rank would not pay.

    Their error is judged on the matrix with its rows and columns multiplied by `scale`.
    """
    if matrix.dtype == np.float32:  # Its rounding is above the tolerance.
        return None
    block = matrix[:half, half:]
    row_scale, column_scale = scale[:half, None], scale[half:, None]
    count = _FIRST_PROBES
    while count <= min(half / _ROWS_PER_PROBE, _MOST_PROBES):
        responses = row_scale * (block @ (column_scale * _probes(count, len(column_scale))))
        basis = _basis_if_complete(responses)
        if basis is not None:
            return Factors(basis / row_scale, block.T @ (basis * row_scale))
        count *= 2
    return None


def around_noise(matrix: Array, noise: Noise, precision: type = np.float64) -> Array:
    """The upper triangle of M N M, for a positive semi-definite M.

    `precision` is the lowest that is enough.
    """
    if isinstance(noise, Diagonal):
        if matrix.dtype == np.float32 and len(matrix) >= STRIP:
            return weighted_square(matrix, noise.values)
        if len(matrix) < _SMALLEST_SQUARED_BY_HALVES:
            return gram(
                matrix.astype(precision, copy=False) * np.sqrt(noise.values).astype(precision)[:, None]
            )
    out = np.zeros(matrix.shape)
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    _write_around_noise(matrix, noise, scale, out)
    return out


def around_symmetric(
    matrix: Array, upper: Array, scale: Array | None = None, *, mixed: bool = False
) -> Array:
    """The upper triangle of M A M, from a symmetric M and the upper triangle of a symmetric A.

    With a `scale`, as `corner_factors` takes it, A is applied by halves as far as it compresses.
    `mixed` leaves the last product to `mixed_product`.
    """
    product = np.empty_like(matrix)
    _write_product(upper, matrix, scale, product)
    if mixed:
        return mixed_product(matrix, product)
    out = np.zeros_like(matrix)
    _write_upper_product(matrix, product, out)
    return out


def mixed_product(left: Array, right: Array) -> Array:
    """The upper triangle of `left @ right`, for two matrices that are small away from their diagonals.

    Only elements near the diagonal are computed in double precision. Each term of any other has a small
    factor, and so has its rounding. Parts of the lower triangle are filled too.
    """
    out = np.zeros(left.shape)
    single_right = right.astype(np.float32)
    for first in range(0, len(left), _ROWS_PER_MIXED_STRIP):
        strip = slice(first, first + _ROWS_PER_MIXED_STRIP)
        far = strip.stop + _REACH_OF_DOUBLE
        np.matmul(left[strip], right[:, first:far], out=out[strip, first:far])
        out[strip, far:] = left[strip].astype(np.float32) @ single_right[:, far:]
    return out


def gram(rows: Array) -> Array:
    """The upper triangle of Xᵀ X, in the precision of X."""
    return blas.get_blas_funcs("syrk", (rows,))(1.0, rows.T, lower=1).T


def add_product(matrix: Array, left: Array, right: Array) -> None:
    """Add `left @ right` to a contiguous matrix, in its own memory."""
    assert matrix.flags.c_contiguous
    blas.get_blas_funcs("gemm", (matrix,))(1.0, right.T, left.T, 1.0, matrix.T, overwrite_c=1)


def add_to_upper(matrix: Array, left: Array, right: Array) -> None:
    """Add `left @ right.T` to the upper triangle of a matrix. Parts of the lower triangle change too."""
    for first in range(0, len(matrix), _ROWS_PER_UPDATE):
        strip = slice(first, first + _ROWS_PER_UPDATE)
        matrix[strip, first:] += left[strip] @ right[first:].T


def _write_upper_product(left: Array, right: Array, out: Array) -> None:
    """Write the upper triangle of `left @ right` to `out`. Parts of the lower triangle change too."""
    rows = max(len(left) // _STRIPS, _FEWEST_ROWS_PER_STRIP)
    for first in range(0, len(left), rows):
        strip = slice(first, first + rows)
        np.matmul(left[strip], right[:, first:], out=out[strip, first:])


def _write_product(upper: Array, columns: Array, scale: Array | None, out: Array) -> None:
    """Write A X to `out`, from the upper triangle of a symmetric A."""
    half = len(upper) // 2
    corner = None if scale is None else corner_factors(upper, scale, half)
    if scale is None or corner is None:
        np.matmul(mirror(upper.copy()), columns, out=out)
        return
    u, v = corner.left, corner.right
    top, bottom = slice(half), slice(half, None)
    _write_product(upper[top, top], columns[top], scale[top], out[top])
    _write_product(upper[bottom, bottom], columns[bottom], scale[bottom], out[bottom])
    add_product(out[top], u, v.T @ columns[bottom])
    add_product(out[bottom], v, u.T @ columns[top])


def _write_around_noise(matrix: Array, noise: Noise, scale: Array, out: Array) -> None:
    """Write the upper triangle of M N M to `out`, by halves as far as M compresses."""
    top_noise, bottom_noise = noise.halves()
    corner = corner_factors(matrix, scale, len(top_noise))
    if corner is None:
        _write_upper_product(matrix, noise.times(matrix), out)
        return
    # With M = [[A, U Vᵀ], [V Uᵀ, B]], multiply the blocks out.
    u, v = corner.left, corner.right
    top, bottom = slice(len(u)), slice(len(u), None)
    weighted_u = top_noise.times(u)
    weighted_v = bottom_noise.times(v)
    _write_around_noise(matrix[top, top], top_noise, scale[top], out[top, top])
    _write_around_noise(matrix[bottom, bottom], bottom_noise, scale[bottom], out[bottom, bottom])
    add_to_upper(out[top, top], u @ (v.T @ weighted_v), u)
    add_to_upper(out[bottom, bottom], v @ (u.T @ weighted_u), v)
    left = np.hstack([matrix[top, top] @ weighted_u, u])
    right = np.hstack([v, matrix[bottom, bottom] @ weighted_v])
    np.matmul(left, right.T, out=out[top, bottom])


def _basis_if_complete(responses: Array) -> Array | None:
    """Orthonormal columns that span a block, from its products with the probes. None if those are too few.

    In the products' QR decomposition, |R_jj| is the part of probe j's response that the earlier ones missed.
    """
    packed, reflectors, *_ = lapack.dgeqrf(responses)
    missed = abs(packed.diagonal())
    # The test is negated so that a NaN counts as missed.
    rank = 1 + np.flatnonzero(~(missed < _TOLERANCE)).max(initial=0)
    if rank + _SPARE_PROBES > len(missed):
        return None
    return lapack.dorgqr(packed[:, :rank], reflectors[:rank])[0]


def _probes(count: int, length: int) -> Array:
    """Random vectors, shape (length, count). They never vary, so a result depends on its matrix alone."""
    # Lengths are rounded up to a power of two, so that few arrays need to be cached.
    return _random_rows(count, 1 << length.bit_length())[:length]


@lru_cache(maxsize=16)
def _random_rows(count: int, length: int) -> Array:
    return np.random.default_rng(0).standard_normal((length, count))
