"""The one pixel grid on which the exposures of a quasar meet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.units import Array

# Two pixels are the same within this share of their width, which costs under 0.05% of the power.
_SAME_WITHIN = 0.01
# Single precision moves a wavelength by up to this, in km/s. It is allowed for up to a fifth of a pixel.
_ROUNDING_KMS, _MOST_ROUNDING = 0.7, 0.2
# Along a grid that is even in λ, pixels narrow by less than this share of themselves across a forest.
_WIDTH_DRIFT = 0.25


@dataclass(frozen=True, eq=False)
class CommonGrid:
    v: Array
    """Every pixel that some exposure has, in km/s, increasing."""
    places: list[Array]
    """For each exposure, the indices of its pixels in `v`."""

    @classmethod
    def of(cls, grids: Sequence[Array]) -> "CommonGrid":
        """`grids` are increasing velocities."""
        pixel = min(np.diff(grid).min() for grid in grids)
        tolerance = np.clip(_ROUNDING_KMS, _SAME_WITHIN * pixel, _MOST_ROUNDING * pixel)
        every = np.sort(np.concatenate(grids))
        v = every[np.r_[True, np.diff(every) > tolerance]]
        return cls(v, [np.searchsorted(v, grid, "right") - 1 for grid in grids])

    def lines_up(self) -> bool:
        """Whether no exposure's pixels lie between those of another. Masked ones must be among them."""
        widths = [np.diff(self.v[place]).min() for place in self.places]
        return bool(np.diff(self.v).min() > (1 - _WIDTH_DRIFT) * max(widths))
