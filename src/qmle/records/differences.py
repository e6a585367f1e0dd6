"""Measurements to compare, and what a comparison or a split finds. See docs/error-budget.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qmle.settings.estimation import Fiducial
from qmle.units import Array

# MERGED: What a result keeps for comparisons, and what a comparison finds. See docs/error-budget.md.


@dataclass(frozen=True, eq=False)
class QuasarShifts:
    """How far each hashed group of quasars moves the band powers.

    A quasar is in the same group in every result. So the shifts of a difference are the difference of the
    shifts, whatever the two results share, and the sum of their squares is its variance.
    """

    shifts: Array
    """Shape (QUASAR_GROUPS, bins), in km/s."""
    quasars: Array
    """The effective number of groups behind each bin. Where there are few, it is that of the quasars."""

    def __sub__(self, other: "QuasarShifts") -> "QuasarShifts":
        return QuasarShifts(self.shifts - other.shifts, np.minimum(self.quasars, other.quasars))

    @property
    def error(self) -> Array:
        return np.sqrt(np.sum(np.square(self.shifts, dtype=float), axis=0))


@dataclass(frozen=True)
class Offset:
    """The multiple of one shape that best fits a difference."""

    value: float = np.nan
    error: float = np.nan
    p_value: float = np.nan


@dataclass(frozen=True, kw_only=True, eq=False)
class Difference:
    """One power less another, in km/s, and the test of whether that is zero."""

    values: Array
    error: Array
    """Not smoothed. It is smaller where a power came out low, so it must not weight a fit."""
    used: Array
    """The bins that enter the test."""
    chi2: float
    p_value: float
    """NaN where no bin can be used."""
    resampled: bool
    """Whether the errors come from the quasars' scatter. If not, the two are taken as independent."""
    amplitude: Offset = Offset()
    """As a fraction of the smooth power."""
    noise: Offset = Offset()
    """As a fraction of the noise power. Only splits have it."""

    @property
    def bins(self) -> int:
        """The mean of χ² if the two agree."""
        return int(self.used.sum())

    @property
    def offsets(self) -> dict[str, Offset]:
        """Those that were fitted."""
        both = {"amplitude": self.amplitude, "noise": self.noise}
        return {name: offset for name, offset in both.items() if np.isfinite(offset.value)}

    @property
    def overall_p_value(self) -> float:
        """Of χ² and the fits together."""
        return _least_of([self.p_value, *(offset.p_value for offset in self.offsets.values())])


@dataclass(frozen=True, kw_only=True, eq=False)
class SplitGroup:
    """One group of a split. No side band is subtracted from its power, and no correction is added."""

    label: str
    forests: int
    power: Array
    error: Array
    difference: Difference
    """Its power less that of all the split's other groups together."""


@dataclass(frozen=True, kw_only=True, eq=False)
class SplitResult:
    name: str
    groups: tuple[SplitGroup, ...]
    left_out: Mapping[str, int]
    """Forests in no group, by reason."""

    @property
    def p_value(self) -> float:
        """The chance that the worst of this many groups would be as far off, in χ² or in a fit."""
        tested = [group.difference.overall_p_value for group in self.groups if group.difference.bins]
        # Two groups make but one comparison.
        return _least_of(tested[:1] if len(self.groups) == 2 else tested)


def _least_of(p_values: list[float]) -> float:
    """The smallest, allowing for their number by Šidák's rule."""
    if not p_values:
        return np.nan
    return 1.0 if min(p_values) == 1 else float(-np.expm1(len(p_values) * np.log1p(-min(p_values))))


# MERGED: A power spectrum from any source, and two of them side by side.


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
