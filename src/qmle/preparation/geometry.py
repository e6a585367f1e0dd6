"""All that F, b and t depend on: a forest's grid, mask, noise and resolution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmle.numerics.banded import transpose
from qmle.units import C_KMS, Array, spectrograph_window


@dataclass(frozen=True, kw_only=True, eq=False)
class Geometry:
    """One forest or chunk, ready for the estimator.

    Without a resolution matrix, masked pixels are left out. With one they stay, because their signal
    leaks into their neighbours; their rows of R are zero, so that they carry no weight.
    """

    v: Array
    """c ln(λ/λ_Lyα) in km/s, increasing."""
    good: Array
    noise: Array
    """The variance that is subtracted."""
    weight_noise: Array
    """The variance that enters C⁻¹: `noise` itself, unless that was smoothed."""
    pixel_width: float
    sigma: float = 0.0
    matrix: Array | None = None
    """R by diagonals: matrix[d, i] = R[i, i − h + d]."""
    bands: int
    """How many k bands, from the first, the forest contributes to."""

    @property
    def length(self) -> float:
        return float(self.v[-1] - self.v[0])

    @cached_property
    def z(self) -> Array:
        return np.expm1(self.v / C_KMS)

    @property
    def nyquist(self) -> float:
        return np.pi / self.pixel_width

    @cached_property
    def transposed_matrix(self) -> Array:
        """Rᵀ by diagonals."""
        assert self.matrix is not None
        return transpose(self.matrix)

    def window_squared(self, k: Array) -> Array:
        """W²(k). A resolution matrix takes the window's place, and leaves 1 here."""
        if self.matrix is not None:
            return np.ones_like(k)
        return spectrograph_window(k, self.sigma, self.pixel_width) ** 2


@dataclass(frozen=True, eq=False)
class Piece:
    """The δ of some forests on one geometry, shape (forests, pixels)."""

    geometry: Geometry
    deltas: Array
    ids: Array
