"""A tabulated fiducial power, brought to the size and form that the settings hold."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from qmle.errors import QmleError
from qmle.units import Array

# Settings go into every accumulation file and every job, so larger tables are thinned.
_THINNED_ABOVE = 20_000
MOST_VALUES = 1_000_000
# Along each axis, the spline through the kept values misses the others by at most this share of P.
_TOLERANCE = 2e-5
# It may also miss by this share of the largest P, below which a computed table holds little but rounding.
_NEGLIGIBLE = 1e-8
_FIRST_NODES = 8
_TRIAL_REDSHIFTS = 3
# In the place of k = 0 come so many nodes, each at half the k of the next.
_NODES_TOWARDS_ZERO = 6


@dataclass(frozen=True, eq=False)
class PowerGrid:
    """A power on a grid. `power` is in km/s, and has the shape (len(z), len(k))."""

    z: Array
    k: Array
    power: Array

    def without_zero_k(self) -> Self:
        """The table with a few nodes close to 0 in place of k = 0, which a spline in ln k cannot take."""
        from scipy.interpolate import PchipInterpolator

        if self.k[0] != 0 or len(self.k) < 2:
            return self
        k, power = self.k[1:], self.power[:, 1:]
        first_k, first_power = self.k[:4], self.power[:, :4]
        if np.isfinite(first_power).all() and (np.diff(first_k) > 0).all():
            low_k = k[0] * 2.0 ** np.arange(-_NODES_TOWARDS_ZERO, 0)
            low_power = PchipInterpolator(first_k, first_power, axis=1)(low_k)
            k, power = np.concatenate([low_k, k]), np.hstack([low_power, power])
        return type(self)(self.z, k, power)

    def thinned(self) -> Self:
        """A large table without the rows and columns that the spline through the others gives anyway."""
        if self.power.size <= _THINNED_ABOVE:
            return self
        self._check()
        floor = _NEGLIGIBLE * abs(self.power).max()
        matters = np.flatnonzero((abs(self.power) >= floor).any(axis=0))
        stop = max(matters[-1] + 1, 2)
        k, power = self.k[:stop], self.power[:, :stop]
        # Rounding must not turn a spline of ln P into one of P, which would need far more nodes.
        if power.min() > -floor:
            power = np.maximum(power, floor * _TOLERANCE)
        # A few redshifts, held to a tighter tolerance, find nearly every k that is needed at little cost.
        few = np.linspace(0, len(self.z) - 1, _TRIAL_REDSHIFTS, dtype=int)
        columns = _needed_rows(np.log(k), power[few].T, floor / 4, _TOLERANCE / 4)
        columns = _needed_rows(np.log(k), power.T.copy(), floor, _TOLERANCE, start=columns)
        rows = _needed_rows(self.z, power[:, columns], floor, _TOLERANCE)
        if len(rows) * len(columns) > MOST_VALUES:
            raise QmleError(
                f"its {self.power.size} values are too rough to thin to the limit of {MOST_VALUES}; "
                "smooth the table, or give it on a coarser grid"
            )
        return type(self)(self.z[rows], k[columns], power[np.ix_(rows, columns)])

    def _check(self) -> None:
        if not np.isfinite(self.power).all():
            raise QmleError("every power in it must be a finite number")
        if not (self.k[0] > 0 and (np.diff(self.k) > 0).all() and (np.diff(self.z) > 0).all()):
            raise QmleError("its z and its k must increase, and no k may be negative")


def _needed_rows(x: Array, power: Array, floor: float, tolerance: float, start: Array | None = None) -> Array:
    """The rows of `power` through which the fiducial's spline in `x` gives all the others."""
    from scipy.interpolate import make_interp_spline

    positive = bool(power.min() > 0)
    values = np.log(power) if positive else power
    to_power: Callable[[Array], Array] = np.exp if positive else np.asarray
    allowed = tolerance * abs(power) + floor
    kept = np.searchsorted(x, np.linspace(x[0], x[-1], _FIRST_NODES)) if start is None else start
    # With the lowest value among them, the kept rows are positive only if all are.
    kept = np.unique(kept if positive else [*kept, np.argmin(power.min(axis=1))])
    while len(kept) < len(x):
        spline = make_interp_spline(x[kept], values[kept], k=min(3, len(kept) - 1))
        with np.errstate(over="ignore"):
            fails = np.count_nonzero(abs(to_power(spline(x)) - power) > allowed, axis=1)
        gaps = [(low, high) for low, high in pairwise(kept.tolist()) if fails[low + 1 : high].any()]
        if not gaps:
            break
        low, high = np.transpose(gaps)
        middles = np.clip(np.searchsorted(x, (x[low] + x[high]) / 2), low + 1, high - 1)
        kept = np.union1d(kept, middles)
    return kept
