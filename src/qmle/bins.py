"""The (k, z) bins of the band powers."""

import math
from dataclasses import dataclass

import numpy as np

from qmle.units import Array, redshift

# In z bins. A pixel that lies on a bin's centre but for this much rounding does not reach the next bin.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Bins:
    """The k bands and z bins of a result. The bands have sharp edges, and the z bins are triangular.

    A flat vector has band n of z bin m at the index n + Nk·m.
    """

    k_edges: Array
    """The Nk + 1 edges of the k bands, in s/km."""
    z_centres: Array
    """The redshifts at the centres of the Nz z bins."""
    z_width: float

    @property
    def k_centres(self) -> Array:
        """The centres of the Nk bands in s/km. Each is the mean of the band's two edges."""
        return (self.k_edges[1:] + self.k_edges[:-1]) / 2

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of z bins and of k bands, (Nz, Nk)."""
        return len(self.z_centres), len(self.k_edges) - 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def k(self) -> Array:
        """The k centre of every bin, shape (Nz Nk,)."""
        return np.tile(self.k_centres, self.shape[0])

    @property
    def z(self) -> Array:
        """The z centre of every bin, shape (Nz Nk,)."""
        return np.repeat(self.z_centres, self.shape[1])

    @property
    def z_range(self) -> tuple[float, float]:
        """The redshifts half a bin below the first centre and above the last. Pixels beyond are cut."""
        return float(self.z_centres[0] - self.z_width / 2), float(self.z_centres[-1] + self.z_width / 2)

    def covers(self, wavelength: Array) -> Array:
        """Which observed wavelengths in Å have their Lyα redshift within `z_range`."""
        low, high = self.z_range
        z = redshift(wavelength)
        return (z >= low) & (z <= high)

    def z_position(self, z: Array) -> Array:
        """z in units of bins from the first centre, held constant beyond the first and last."""
        position = (z - self.z_centres[0]) / self.z_width
        return np.minimum(np.maximum(position, 0), len(self.z_centres) - 1)

    def z_kernels(self, z: Array, which: range) -> Array:
        """The triangles I_m(z) for m in `which`, shape (len(which), *z.shape)."""
        distance = abs(np.subtract.outer(np.array(which), self.z_position(z)))
        return np.maximum(1 - distance, 0)

    def z_bins_touched(self, z_low: float, z_high: float) -> range:
        """The z bins whose kernel is not zero somewhere between two redshifts."""
        low, high = self.z_position(np.array([z_low, z_high])).tolist()
        return range(math.floor(low + _ROUNDING), math.ceil(high - _ROUNDING) + 1)

    def subdivided(self, parts: int) -> "Bins":
        """The window matrix's finer bins: each k band cut in `parts`, and a z centre every half bin."""
        nz, nk = self.shape
        edges = np.interp(np.arange(nk * parts + 1) / parts, np.arange(nk + 1), self.k_edges)
        z_width = self.z_width / 2
        z_centres = self.z_range[0] + z_width * np.arange(2 * nz + 1)
        return Bins(edges, z_centres, z_width)
