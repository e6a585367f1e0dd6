"""What the preparation hands to the estimator: a geometry, and the δ of the forests that share it.

A geometry is all that F, b and t depend on: a forest's grid, mask, noise and resolution.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmle.numerics.banded import transpose
from qmle.units import C_KMS, Array, spectrograph_window


@dataclass(frozen=True, kw_only=True, eq=False)
class Geometry:
    """One forest or chunk without its δ, ready for the estimator.

    Without a resolution matrix, masked pixels are left out. With one they stay, because their signal
    leaks into their neighbours; their rows of R are zero, so that they carry no weight.
    """

    v: Array
    """Each pixel's velocity c ln(λ/λ_Lyα) in km/s, increasing."""
    good: Array
    """True for the pixels that are not masked."""
    noise: Array
    """The noise variance of each pixel, from which the noise power is subtracted."""
    weight_noise: Array
    """The variance that enters C⁻¹: `noise` itself, unless that was smoothed."""
    pixel_width: float
    """The width Δv of a pixel in km/s."""
    sigma: float = 0.0
    """The Gaussian σ of the spectrograph in km/s, which is used where there is no `matrix`."""
    matrix: Array | None = None
    """The resolution matrix R by its 2h + 1 diagonals: matrix[d, i] = R[i, i − h + d]."""
    bands: int
    """How many k bands, from the first, the forest contributes to."""

    @property
    def length(self) -> float:
        """The distance from the first pixel to the last, in km/s."""
        return float(self.v[-1] - self.v[0])

    @cached_property
    def z(self) -> Array:
        """The Lyα redshift of each pixel."""
        return np.expm1(self.v / C_KMS)

    @property
    def nyquist(self) -> float:
        """The Nyquist frequency π/Δv in s/km."""
        return np.pi / self.pixel_width

    @property
    def noise_power(self) -> float:
        """The power of the noise in C at a typical pixel, in km/s."""
        return float(np.median(self.weight_noise)) * self.pixel_width

    @cached_property
    def transposed_matrix(self) -> Array:
        """Rᵀ by diagonals, in the layout of `matrix`."""
        assert self.matrix is not None
        return transpose(self.matrix)

    def window_squared(self, k: Array) -> Array:
        """The spectrograph's window W²(k). It is 1 where a resolution matrix takes the window's place."""
        if self.matrix is not None:
            return np.ones_like(k)
        return spectrograph_window(k, self.sigma, self.pixel_width) ** 2


@dataclass(frozen=True, eq=False)
class Piece:
    """The δ of some forests on one geometry, shape (forests, pixels)."""

    geometry: Geometry
    deltas: Array
    ids: Array
