"""The derivative matrices Q = ∂C/∂θ of one geometry (paper, equation 14), used without being stored.

A *band* is an interval of k between two neighbouring edges. A *bin* is one band n in one z bin m, and has one
band power θ and one matrix

    Q_ij = I_m(z_ij) ∫ cos(k v_ij) W²(k) dk/π,     with the integral over band n.

I_m is the z bin's triangular kernel, and W the spectrograph's window. With a resolution matrix R,
Q = R q Rᵀ, where q is the same integral with W = 1. Without one, q is Q.
See docs/explanation/fast-algorithm.md, "Sums over pixel pairs".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from qmle.bins import Bins
from qmle.numerics.banded import sandwich
from qmle.numerics.block_diagonal import Diagonal, Noise
from qmle.numerics.condensation import Condensation
from qmle.numerics.lag_grid import LagGrid
from qmle.numerics.pixel_pairs import Coordinates, bin_pairs, fill_triangles
from qmle.preparation.geometry import Geometry
from qmle.units import C_KMS, Array

# The lag grid has this many steps per pixel, which keeps aliasing below 1e-5 of b + t.
_STEPS_PER_PIXEL = 12
# A resolution matrix damps high k before the pairs are binned, so aliases weigh more, and need a finer grid.
_STEPS_PER_PIXEL_WITH_MATRIX = 18
# The spectrograph's window correlates pixels up to this many σ beyond their lag.
_WINDOW_SIGMAS = 10


@dataclass(frozen=True, eq=False)
class Bands:
    """The matrices Q of all the bins that one geometry touches."""

    geometry: Geometry
    bins: Bins
    z_bins: range
    """The indices of the z bins that the geometry touches."""
    grid: LagGrid
    """The lag grid on which the integrals over k are done."""
    condensation: Condensation | None = None
    """How the piece is condensed, if it is. Q, C and all other matrices then have only the `kept` pixels."""

    @classmethod
    def of(cls, geometry: Geometry, bins: Bins, accuracy: int) -> Self:
        z = geometry.z
        grid = _lag_grid(geometry, bins.k_edges[geometry.bands], accuracy)
        return cls(geometry, bins, bins.z_bins_touched(z[0], z[-1]), grid)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of z bins and of k bands that the geometry touches."""
        return len(self.z_bins), self.geometry.bands

    @property
    def k_edges(self) -> Array:
        """The edges of the bands that the geometry contributes to, in s/km."""
        return self.bins.k_edges[: self.geometry.bands + 1]

    @property
    def region(self) -> tuple[slice, slice]:
        """Where these bins lie in an array of shape (Nz, Nk)."""
        return slice(self.z_bins.start, self.z_bins.stop), slice(self.geometry.bands)

    @cached_property
    def kept(self) -> Geometry:
        """The geometry of the pixels that the matrices have: all, unless the piece is condensed."""
        if self.condensation is None:
            return self.geometry
        fields = ("v", "good", "noise", "weight_noise")
        kept = {name: getattr(self.geometry, name)[self.condensation.kept] for name in fields}
        return replace(self.geometry, **kept)

    @cached_property
    def noise(self) -> Noise:
        """The covariance N of the noise between the kept pixels."""
        return self._kept_noise(self.geometry.noise)

    @cached_property
    def weight_noise(self) -> Noise:
        """The noise that enters C. It is the same object as `noise`, unless that was smoothed."""
        is_smoothed = self.geometry.weight_noise is not self.geometry.noise
        return self._kept_noise(self.geometry.weight_noise) if is_smoothed else self.noise

    @cached_property
    def corners(self) -> Array:
        """The velocities of the z bins' centres, at which the z kernels have their corners."""
        return C_KMS * np.log1p(self.bins.z_centres)

    @cached_property
    def corner_clearance(self) -> float:
        """The least distance in km/s from a corner within the piece to an end. Infinite if there is none."""
        first, last = self.geometry.v[[0, -1]]
        distances = np.minimum(self.corners - first, last - self.corners)
        return float(distances[distances > 0].min(initial=np.inf))

    def has_corner(self, lowest: float, highest: float) -> bool:
        """Whether a corner lies between two velocities."""
        return bool(((lowest < self.corners) & (self.corners < highest)).any())

    def kept_data(self, deltas: Array) -> Array:
        """The δ of some forests, shape (forests, pixels), condensed onto the kept pixels."""
        return deltas if self.condensation is None else self.condensation.apply(deltas)

    def traces(self, matrices: Sequence[Array], spectra: Array | None = None) -> Array:
        """Tr(q M) for every bin and each of up to three symmetric M, shape (matrices, z bins, k bands).

        Only the upper triangle of each M is read. If the piece is condensed and the first M is Σ y yᵀ, then
        `spectra` must hold those y at all pixels, shape (forests, pixels).
        """
        z_bins, k_bands = self.shape
        # The extra z bin is padding, which `bin_pairs` needs.
        binned = np.zeros((z_bins + 1, len(matrices), self.grid.table_size(self.geometry.length)))
        bin_pairs(matrices, self._pair_coordinates(self.kept), binned)
        self._bin_across_corners(matrices, spectra, binned)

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
        pixels = len(self.kept.v)
        matrix = np.zeros((pixels, pixels))
        fill_triangles(table, *self._pair_coordinates(self.kept), matrix)
        return matrix if self.geometry.matrix is None else sandwich(self.geometry.matrix, matrix)

    def _bin_across_corners(self, matrices: Sequence[Array], spectra: Array | None, binned: Array) -> None:
        """Replace the sums over kept pixels by those over all pixels, wherever q cannot be interpolated.

        That is between two segments whose pairs of pixels lie on both sides of a corner of the z kernels.
        """
        if self.condensation is None:
            return
        v, coordinates = self.geometry.v, self._pair_coordinates(self.geometry)
        for top, side in combinations(self.condensation.placed(), 2):
            lowest, highest = (v[top.pixels][[0, -1]] + v[side.pixels][[0, -1]]) / 2
            if not self.has_corner(lowest, highest):
                continue
            blocks = [matrix[top.kept, side.kept] for matrix in matrices]
            kept = self.condensation.kept[np.r_[top.kept, side.kept]]
            bin_pairs([-block for block in blocks], coordinates.of_pixels(kept), binned)
            expanded = [top.segment.condenser.T @ block @ side.segment.condenser for block in blocks]
            if spectra is not None:
                expanded[0] = spectra[:, top.pixels].T @ spectra[:, side.pixels]
            bin_pairs(expanded, coordinates.of_pixels(np.r_[top.pixels, side.pixels]), binned)

    def _kept_noise(self, variance: Array) -> Noise:
        return (
            Diagonal(variance) if self.condensation is None else self.condensation.around_diagonal(variance)
        )

    def _window_squared(self, count: int) -> Array:
        """W²(k) at the first `count` wavenumbers of the lag grid."""
        return self.geometry.window_squared(self.grid.dk * np.arange(count))

    def _pair_coordinates(self, geometry: Geometry) -> Coordinates:
        """The pixels' coordinates, with z counted in bin widths from the first z bin that is touched."""
        first_centre = self.bins.z_centres[self.z_bins.start]
        return pair_coordinates(geometry, self.grid, first_centre, self.bins.z_width)


def pair_coordinates(geometry: Geometry, grid: LagGrid, z_zero: float, z_unit: float) -> Coordinates:
    """The pixels' coordinates that give lags in steps of the grid, and redshifts as (z − z_zero) / z_unit."""
    return Coordinates(
        position=(geometry.v - geometry.v[0]) / grid.step,
        root=np.exp(geometry.v / (2 * C_KMS)),
        scale=float(1 / z_unit),
        offset=float(-(1 + z_zero) / z_unit),
    )


def _lag_grid(geometry: Geometry, k_max: float, accuracy: int) -> LagGrid:
    """A lag grid that spans the geometry, and resolves both its pixels and `k_max`, in s/km."""
    longest = geometry.length + _WINDOW_SIGMAS * geometry.sigma + 2 * geometry.pixel_width
    steps = _STEPS_PER_PIXEL if geometry.matrix is None else _STEPS_PER_PIXEL_WITH_MATRIX
    finest_scale = min(geometry.pixel_width, np.pi / k_max)
    return LagGrid.covering(longest, finest_scale / (steps * accuracy))
