"""An exposure's C⁻¹ and weighted data, carried through its resolution matrix onto the common grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmle.estimator.weighted import weighted_spectra
from qmle.estimator.weights import Weights
from qmle.numerics import resolution
from qmle.numerics.pairs import mirror
from qmle.preparation.geometry import Piece
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class WeightedExposure:
    """R only picks the exposure's own pixels where there is no resolution matrix."""

    piece: Piece
    weights: Weights
    places: Array
    """The indices of the exposure's pixels on the common grid."""
    size: int
    """The pixels of the common grid."""

    @cached_property
    def weight_matrix(self) -> Array:
        """W = Rᵀ C⁻¹ R, shape (size, size)."""
        geometry = self.piece.geometry
        own = self.weights.inverse.astype(float, copy=False)
        if geometry.matrix is not None:
            own = mirror(resolution.sandwich(geometry.transposed_matrix, own))
        if len(own) == self.size:
            return own
        whole, pixels = np.zeros((self.size, self.size)), self._pixels
        whole[(pixels, pixels) if isinstance(pixels, slice) else np.ix_(pixels, pixels)] = own
        return whole

    @cached_property
    def weighted_data(self) -> Array:
        """u = Rᵀ C⁻¹ δ, shape (quasars, size)."""
        own = weighted_spectra(self.weights, self.piece.deltas, self.piece.geometry)
        whole = np.zeros((len(own), self.size))
        whole[:, self._pixels] = own
        return whole

    def whiten(self, rows: Array) -> Array:
        """Y with Y Yᵀ = X W Xᵀ, for single-precision rows X on the common grid."""
        own, matrix = rows[:, self._pixels].copy(), self.piece.geometry.matrix
        if matrix is not None:
            resolution.apply_to_rows(matrix, own)
        return self.weights.whiten(own)

    @property
    def _pixels(self) -> slice | Array:
        """`places`, as a slice where they have no gap, which is several times faster."""
        first, last = self.places[[0, -1]]
        return slice(first, last + 1) if last - first + 1 == len(self.places) else self.places
