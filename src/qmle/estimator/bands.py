"""The derivative matrices Q = ∂C/∂θ of one geometry, used without being stored."""

from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.numerics import pairs, resolution
from qmle.numerics.lag_grid import LagGrid
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array


@dataclass(frozen=True, eq=False)
class Bands:
    """Q_ij = I_m(z_ij) ∫ cos(k v_ij) W²(k) dk/π over band n, for the bins that a geometry touches."""

    geometry: Geometry
    bins: Bins
    z_bins: range
    grid: LagGrid

    @classmethod
    def of(cls, geometry: Geometry, bins: Bins, accuracy: int) -> "Bands":
        z = geometry.z
        grid = _lag_grid(geometry, bins.k_edges[geometry.bands], accuracy)
        return cls(geometry, bins, bins.z_bins_touched(z[0], z[-1]), grid)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.z_bins), self.geometry.bands

    @property
    def k_edges(self) -> Array:
        return self.bins.k_edges[: self.geometry.bands + 1]

    @property
    def region(self) -> tuple[slice, slice]:
        """Where these bins lie in an array of shape (Nz, Nk)."""
        return slice(self.z_bins.start, self.z_bins.stop), slice(self.geometry.bands)

    def traces(self, matrices: tuple[Array, Array, Array]) -> Array:
        """Tr(Q M) for every bin and three symmetric M at once, shape (3, z bins, k bands)."""
        if self.geometry.matrix is not None:
            transposed = resolution.transpose(self.geometry.matrix)
            first, second, third = (resolution.sandwich(transposed, m) for m in matrices)
            matrices = first, second, third
        binned = np.zeros((len(self.z_bins) + 1, 3, self.grid.table_size(self.geometry.length)))
        pairs.bin_pairs(matrices, *self._pair_coordinates(), binned)
        weights = self.grid.band_weights(self.k_edges)
        spectra = self.grid.to_spectra(binned[:-1], weights.shape[1])
        spectra *= self._window_squared(weights.shape[1])
        return (
            (spectra.reshape(-1, weights.shape[1]) @ weights.T).reshape(-1, 3, self.shape[1]).swapaxes(0, 1)
        )

    def combination(self, theta: Array) -> Array:
        """The upper triangle of Σ θ Q, for θ of shape (z bins, k bands)."""
        weights = theta @ self.grid.band_weights(self.k_edges)
        table = self.grid.to_lags(weights * self._window_squared(weights.shape[1]), self.geometry.length)
        matrix = np.zeros((len(self.geometry.v),) * 2)
        pairs.fill_triangles(table, *self._pair_coordinates(), matrix)
        return matrix if self.geometry.matrix is None else resolution.sandwich(self.geometry.matrix, matrix)

    def _window_squared(self, count: int) -> Array:
        return self.geometry.window_squared(self.grid.dk * np.arange(count))

    def _pair_coordinates(self) -> tuple[Array, Array, float, float]:
        v, width = self.geometry.v, self.bins.z_width
        offset = -(1 + self.bins.z_centres[self.z_bins.start]) / width
        return (v - v[0]) / self.grid.step, np.exp(v / (2 * C_KMS)), 1 / width, float(offset)


def _lag_grid(geometry: Geometry, k_max: float, accuracy: int) -> LagGrid:
    """A grid that resolves k_max and the pixels."""
    longest = geometry.length + 10 * geometry.sigma + 2 * geometry.pixel_width
    # A resolution matrix damps high k before the pairs are binned, so that aliases there weigh more.
    steps = (12 if geometry.matrix is None else 18) * accuracy
    return LagGrid.covering(longest, min(geometry.pixel_width, np.pi / k_max) / steps)
