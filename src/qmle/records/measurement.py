"""A power spectrum from any source, and two of them side by side."""

from dataclasses import dataclass, replace

import numpy as np

from qmle.records.differences import Difference, QuasarShifts
from qmle.settings.model import Fiducial
from qmle.units import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """Points that have a power, by z and then by k. k is in s/km and power in km/s."""

    z: Array
    k: Array
    k_low: Array
    k_high: Array
    power: Array
    covariance: Array
    quasar_shifts: QuasarShifts | None = None
    fiducial: Fiducial | None = None
    """A result's band power is this at the band's centre, plus the band's mean departure from it."""
    blinded: bool = False
    notes: tuple[str, ...] = ()
    """What a reader of the comparison must know about it."""

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def only(self, chosen: Array) -> "Measurement":
        """Some of the points, chosen by a mask or by their numbers."""
        vectors = {name: getattr(self, name)[chosen] for name in ("z", "k", "k_low", "k_high", "power")}
        shifts = self.quasar_shifts
        return replace(
            self,
            **vectors,
            covariance=self.covariance[np.ix_(chosen, chosen)],
            quasar_shifts=shifts and QuasarShifts(shifts.shifts[:, chosen], shifts.quasars[chosen]),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Two measurements on the same points, and the first less the second."""

    names: tuple[str, str]
    first: Measurement
    second: Measurement
    difference: Difference
    notes: tuple[str, ...]
    """How the bins were matched, and what the errors assume."""

    @property
    def z(self) -> Array:
        return self.first.z

    @property
    def k(self) -> Array:
        return self.first.k

    @property
    def blinded(self) -> bool:
        return self.first.blinded or self.second.blinded
