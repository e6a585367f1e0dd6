"""The derivative matrices Q = ∂C/∂θ of one geometry, used without being stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.numerics.banded import sandwich
from qmle.numerics.lag_grid import LagGrid
from qmle.numerics.pixel_pairs import Coordinates, bin_pairs, fill_triangles
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# So fine a lag grid keeps aliasing below 1e-5 of b + t. A resolution matrix damps high k before the pairs
# are binned, so that aliases there weigh more.
_STEPS_A_PIXEL, _STEPS_A_PIXEL_WITH_MATRIX = 12, 18
# The window stretches a lag by up to this many σ.
_WINDOW_SIGMAS = 10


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

    def traces(self, matrices: Sequence[Array]) -> Array:
        """Tr(q M) for every bin, from symmetric M's upper triangles: shape (matrices, z bins, k bands).

        q is Q without its resolution matrix.
        """
        z_bins, k_bands = self.shape
        binned = np.zeros((z_bins + 1, len(matrices), self.grid.table_size(self.geometry.length)))
        bin_pairs(matrices, self._pair_coordinates(), binned)

        weights = self.grid.band_weights(self.k_edges)
        wavenumbers = weights.shape[1]
        spectra = self.grid.to_spectra(binned[:z_bins], wavenumbers) * self._window_squared(wavenumbers)
        traces = spectra.reshape(-1, wavenumbers) @ weights.T
        return traces.reshape(z_bins, -1, k_bands).swapaxes(0, 1)

    def combination(self, theta: Array) -> Array:
        """The upper triangle of Σ θ Q, for θ of shape (z bins, k bands)."""
        weights = theta @ self.grid.band_weights(self.k_edges)
        weights *= self._window_squared(weights.shape[1])
        table = self.grid.to_lags(weights, self.geometry.length)
        pixels = len(self.geometry.v)
        matrix = np.zeros((pixels, pixels))
        fill_triangles(table, *self._pair_coordinates(), matrix)
        return matrix if self.geometry.matrix is None else sandwich(self.geometry.matrix, matrix)

    def _window_squared(self, count: int) -> Array:
        return self.geometry.window_squared(self.grid.dk * np.arange(count))

    def _pair_coordinates(self) -> Coordinates:
        """Redshift counts in bins, from the first that is touched."""
        first_centre = self.bins.z_centres[self.z_bins.start]
        return pair_coordinates(self.geometry, self.grid, first_centre, self.bins.z_width)


def pair_coordinates(geometry: Geometry, grid: LagGrid, z_zero: float, z_unit: float) -> Coordinates:
    """Lags in steps of the grid, and redshifts as (z − z_zero) / z_unit."""
    return Coordinates(
        position=(geometry.v - geometry.v[0]) / grid.step,
        root=np.exp(geometry.v / (2 * C_KMS)),
        scale=float(1 / z_unit),
        offset=float(-(1 + z_zero) / z_unit),
    )


def _lag_grid(geometry: Geometry, k_max: float, accuracy: int) -> LagGrid:
    """A grid that resolves k_max and the pixels."""
    longest = geometry.length + _WINDOW_SIGMAS * geometry.sigma + 2 * geometry.pixel_width
    steps = _STEPS_A_PIXEL if geometry.matrix is None else _STEPS_A_PIXEL_WITH_MATRIX
    return LagGrid.covering(longest, min(geometry.pixel_width, np.pi / k_max) / (steps * accuracy))
