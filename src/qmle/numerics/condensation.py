"""Fewer numbers that tell all that some data do about a smooth signal.

See docs/explanation/fast-algorithm.md, "Condensing".

The data are cut into *segments*. In each, the signal at all pixels follows by interpolation from its values
at some *kept* pixels. What interpolation misses in the data is the *residual*, which holds none of that
signal. The *condensed* data Λ δ are those of the kept pixels, less what the residual predicts of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from qmle.numerics.block_diagonal import BlockDiagonal
from qmle.numerics.cholesky import inverse_cholesky
from qmle.units import Array

# With this much work space, LAPACK does its QR decomposition in blocks.
_WORK_PER_COLUMN = 34


@dataclass(frozen=True, eq=False)
class Segment:
    """The condensing of one run of pixels."""

    kept: Array
    """The indices of its kept pixels, rising."""
    condenser: Array
    """Λ, shape (kept pixels, pixels)."""
    whitener: Array
    """The matrix that takes the data to their whitened residual, shape (other pixels, pixels)."""
    covariance: Array
    """The covariance Λ C Λᵀ of the condensed data."""

    @classmethod
    def of(cls, shapes: Array, covariance: Array, noise: Array) -> Self:
        """Keep enough pixels to interpolate each row of `shapes` with an error below the noise's σ.

        `covariance` is the segment's own block of C, with both triangles filled. Raises LinAlgError unless it
        is positive definite.
        """
        kept, others, interpolation = _interpolation(shapes, np.sqrt(noise))
        condenser = np.zeros((len(kept), len(noise)))
        condenser[np.arange(len(kept)), kept] = 1
        if not len(others):
            return cls(kept, condenser, np.zeros((0, len(noise))), covariance)

        residual = np.zeros((len(others), len(noise)))
        residual[np.arange(len(others)), others] = 1
        residual[:, kept] = -interpolation
        with_data = covariance[others] - interpolation @ covariance[kept]
        with_kept = with_data[:, kept]
        with_itself = with_data[:, others] - with_kept @ interpolation.T
        triangle = np.tril(inverse_cholesky(with_itself.T))
        whitener = triangle @ residual
        gain = triangle @ with_kept
        condenser -= gain.T @ whitener
        return cls(kept, condenser, whitener, covariance[np.ix_(kept, kept)] - gain.T @ gain)


class PlacedSegment(NamedTuple):
    """A segment, with its place among all pixels and its place among the kept ones."""

    pixels: slice
    kept: slice
    segment: Segment


@dataclass(frozen=True, eq=False)
class Condensation:
    """The condensing of all pixels, whose Λ has one block for each segment."""

    segments: Sequence[Segment]

    @cached_property
    def kept(self) -> Array:
        """The indices of all kept pixels."""
        return np.concatenate([pixels.start + segment.kept for pixels, _, segment in self.placed()])

    def apply(self, rows: Array) -> Array:
        """Λ x for each row x, in double precision."""
        return np.hstack([rows[:, pixels] @ segment.condenser.T for pixels, _, segment in self.placed()])

    def around_diagonal(self, variance: Array) -> BlockDiagonal:
        """Λ diag(variance) Λᵀ."""
        roots = (segment.condenser * np.sqrt(variance[pixels]) for pixels, _, segment in self.placed())
        return BlockDiagonal([root @ root.T for root in roots])

    def placed(self) -> Iterator[PlacedSegment]:
        pixel = kept = 0
        for segment in self.segments:
            kept_count, pixel_count = segment.condenser.shape
            yield PlacedSegment(slice(pixel, pixel + pixel_count), slice(kept, kept + kept_count), segment)
            pixel += pixel_count
            kept += kept_count


@dataclass(frozen=True, eq=False)
class ExpandedInverse:
    """C⁻¹ of all pixels, never formed. It is Λᵀ (Λ C Λᵀ)⁻¹ Λ, plus the weight of each segment's residual.

    It offers what the checks on the data use of an array: `rows @ inverse`, `diagonal` and `dtype`.
    """

    condensation: Condensation
    condensed: Array
    """(Λ C Λᵀ)⁻¹."""

    dtype = np.dtype(float)
    # NumPy then leaves `rows @ self` to `__rmatmul__`.
    __array_ufunc__ = None

    def __rmatmul__(self, rows: Array) -> Array:
        """xᵀ C⁻¹ for each row x."""
        weighted = self.condensation.apply(rows) @ self.condensed
        parts = []
        for pixels, own, segment in self.condensation.placed():
            of_residual = rows[:, pixels] @ segment.whitener.T @ segment.whitener
            parts.append(weighted[:, own] @ segment.condenser + of_residual)
        return np.hstack(parts)

    def diagonal(self) -> Array:
        parts = []
        for _, own, segment in self.condensation.placed():
            of_kept = np.einsum("ki,ki->i", self.condensed[own, own] @ segment.condenser, segment.condenser)
            parts.append(of_kept + np.square(segment.whitener).sum(axis=0))
        return np.concatenate(parts)


Inverse = Array | ExpandedInverse
"""C⁻¹ of all pixels of a piece, whether that is condensed or not."""


def _interpolation(shapes: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """The kept columns of `shapes`, the others, and the matrix that takes the first to the second.

    QR with pivoting takes in turn the column that those before it leave most of, counted in its `sigma`.
    """
    packed, order, *_ = lapack.dgeqp3(
        shapes / sigma, lwork=_WORK_PER_COLUMN * (len(sigma) + 1), overwrite_a=1
    )
    rank = max(int(np.count_nonzero(abs(packed.diagonal()) > 1)), 1)
    kept, others = order[:rank] - 1, order[rank:] - 1
    if not len(others):
        return np.sort(kept), others, np.zeros((0, rank))
    solution = blas.dtrsm(1.0, packed[:rank, :rank], packed[:rank, rank:]).T
    interpolation = solution * sigma[others, None] / sigma[kept]
    rising = np.argsort(kept)
    return kept[rising], others, interpolation[:, rising]
