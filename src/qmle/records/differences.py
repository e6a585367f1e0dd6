"""Measurements to compare, and what a comparison or a split finds. See docs/how-to/splits.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qmle.settings.estimation import Fiducial
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class QuasarShifts:
    """How far each hashed group of quasars moves the band powers.

    A quasar is in the same group in every result. So the shifts of a difference are the difference of the
    shifts, whatever the two results share, and the sum of their squares is its variance.
    """

    shifts: Array
    """Each group's shift of each band power in km/s, shape (QUASAR_GROUPS, bins)."""
    quasars: Array
    """The effective number of groups behind each bin. Where quasars are few, each is a group of its own."""

    def __sub__(self, other: "QuasarShifts") -> "QuasarShifts":
        return QuasarShifts(self.shifts - other.shifts, np.minimum(self.quasars, other.quasars))

    @property
    def error(self) -> Array:
        """The error of each bin in km/s: the shifts of all groups added in quadrature."""
        return np.sqrt(np.sum(np.square(self.shifts, dtype=float), axis=0))


@dataclass(frozen=True)
class Offset:
    """The multiple of one shape that best fits a difference. All its values are NaN if no fit was made."""

    value: float = np.nan
    """The fitted multiple. An amplitude of 0.05 means a difference of 5% of the smooth power."""
    error: float = np.nan
    """The standard deviation of `value`."""
    p_value: float = np.nan
    """The chance of a `value` this far from zero if the two powers agree."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Difference:
    """One power less another, and the test of whether that is zero. See docs/explanation/differences.md."""

    values: Array
    """The difference in each bin, in km/s."""
    error: Array
    """The error of each of the `values`, without smoothing. It is smaller where a power came out low, so
    never weight a fit with it.
    """
    used: Array
    """True for the bins that enter the test."""
    chi2: float
    """The χ² of the difference from zero, over the bins that are `used`."""
    p_value: float
    """The chance of a χ² this high if the two powers agree, or NaN if no bin can be used."""
    resampled: bool
    """Whether the errors come from the scatter between quasars. If not, the two powers are taken as
    independent.
    """
    amplitude: Offset = Offset()
    """The `Offset` that fits the difference as a fraction of the smooth power."""
    noise: Offset = Offset()
    """The `Offset` that fits the difference as a fraction of the noise power. Only splits have this fit."""

    @property
    def bins(self) -> int:
        """The number of bins that enter the test, which is the mean of χ² if the two powers agree."""
        return int(self.used.sum())

    @property
    def offsets(self) -> dict[str, Offset]:
        """The offsets that were fitted, by name."""
        both = {"amplitude": self.amplitude, "noise": self.noise}
        return {name: offset for name, offset in both.items() if np.isfinite(offset.value)}

    @property
    def overall_p_value(self) -> float:
        """The least p-value of χ² and of the fitted offsets, corrected for the number of those tests."""
        return _least_of([self.p_value, *(offset.p_value for offset in self.offsets.values())])


@dataclass(frozen=True, kw_only=True, eq=False)
class SplitGroup:
    """One group of a split. No side band is subtracted from its power, and no correction is added."""

    label: str
    """The group's name in the summary and the plots, which says what its forests have in common."""
    forests: int
    """The number of forests in the group."""
    power: Array
    """The power of this group alone in each bin, in km/s."""
    error: Array
    """The error of that power, in km/s."""
    difference: Difference
    """The `Difference` of this group's power less that of all the split's other groups together."""


@dataclass(frozen=True, kw_only=True, eq=False)
class SplitResult:
    """One split of the sample, with each of its groups compared to the rest. See docs/how-to/splits.md."""

    name: str
    """The split's `name` in the settings, or else its `by`."""
    groups: tuple[SplitGroup, ...]
    """A `SplitGroup` for each group."""
    left_out: Mapping[str, int]
    """A dictionary from each reason for which forests are in no group to their number."""

    @property
    def p_value(self) -> float:
        """The chance that the worst group would be this far off, in χ² or in a fit, if all groups agree."""
        tested = [group.difference.overall_p_value for group in self.groups if group.difference.bins]
        if len(self.groups) == 2:
            # Each is then compared with the other, which is one test and not two.
            tested = tested[:1]
        return _least_of(tested)


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """A power spectrum from any source, as points ordered by z and then by k. k is in s/km, power in km/s."""

    z: Array
    k: Array
    k_low: Array
    k_high: Array
    power: Array
    covariance: Array
    quasar_shifts: QuasarShifts | None = None
    fiducial: Fiducial | None = None
    """A result's fiducial. Its band power is the fiducial at the centre, plus the band's mean departure."""
    blinded: bool = False
    notes: tuple[str, ...] = ()
    """What a reader of the comparison must know about it."""

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def only(self, chosen: Array) -> "Measurement":
        """The measurement at only some of its points, which are chosen by a mask or by their indices."""
        vectors = {name: getattr(self, name)[chosen] for name in ("z", "k", "k_low", "k_high", "power")}
        shifts = self.quasar_shifts
        if shifts is not None:
            shifts = QuasarShifts(shifts.shifts[:, chosen], shifts.quasars[chosen])
        return replace(
            self, **vectors, covariance=self.covariance[np.ix_(chosen, chosen)], quasar_shifts=shifts
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """What `compare` returns: two measurements on the same bins, and the first less the second."""

    names: tuple[str, str]
    first: Measurement
    """The first measurement on those bins. It has the attributes `power` and `error`, in km/s."""
    second: Measurement
    """The second measurement on those bins, with the same two attributes."""
    difference: Difference
    """The `Difference` of the first less the second, with its χ² and p-value."""
    notes: tuple[str, ...]
    """Sentences that say how the bins were matched, and what the errors assume."""

    @property
    def z(self) -> Array:
        """The redshift of each bin that was compared."""
        return self.first.z

    @property
    def k(self) -> Array:
        """The wavenumber of each bin that was compared, in s/km."""
        return self.first.k

    @property
    def blinded(self) -> bool:
        return self.first.blinded or self.second.blinded


def _least_of(p_values: list[float]) -> float:
    """The smallest of n p-values, corrected for their number by Šidák's rule: 1 − (1 − p)ⁿ."""
    if not p_values:
        return np.nan
    least = min(p_values)
    if least == 1:
        return 1.0
    return float(-np.expm1(len(p_values) * np.log1p(-least)))
