"""How a variant changes the power, with the noise of that change smoothed away."""

from dataclasses import dataclass, replace

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.inference.budget.compare import gap_between, has_measurement, measurement_of
from qmle.inference.budget.matching import carried_onto
from qmle.inference.smoothing import smooth_power, smoothing_spline
from qmle.result import Result
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Change:
    values: Array
    """(variant − baseline) / the baseline's smooth power, in every bin."""
    covered: Array
    """The bins in which it was measured."""


def smoothed_relative_change(variant: Result, baseline: Result, bins: Bins) -> Change:
    """A smoothing spline in (ln k, z), weighted by errors that allow for the quasars which the two share."""
    if (variant.sideband_power is None) != (baseline.sideband_power is None):
        raise QmleError(
            "a side band is subtracted from only one of the two; subtract it from both or neither"
        )
    if variant.blinded != baseline.blinded:
        raise QmleError("only one of the two is blinded, so their difference would hold the blinding")
    # Corrections are no part of what the variant changes.
    variant, baseline = (replace(result, systematics=None) for result in (variant, baseline))
    reference = measurement_of(baseline)
    carried, covered = carried_onto(reference, measurement_of(variant))
    own = baseline.bins
    common = np.flatnonzero(has_measurement(baseline))[covered]
    smooth = smooth_power(baseline)[common]
    usable = smooth > 0
    if not usable.any():
        raise QmleError("it has no bin in common with its baseline")
    gap = gap_between(carried.only(usable), reference.only(covered).only(usable))
    smooth = smooth[usable]

    measured = np.isin(np.arange(own.size), common[usable])
    values, error = np.zeros(own.size), np.full(own.size, np.inf)
    values[measured], error[measured] = gap.values / smooth, gap.smooth_error() / smooth
    spline = smoothing_spline(np.log(own.k_centres), own.z_centres, values, error)
    # Far from any data the spline is a straight line, which must not run away.
    spline = np.clip(spline, spline[measured].min(), spline[measured].max())
    return Change(_regridded(spline, own, bins), _regridded(measured, own, bins, beyond=0) > 0.99)


def _regridded(values: Array, source: Bins, target: Bins, beyond: float | None = None) -> Array:
    """Linear in ln k and in z. Outside the source's centres it is `beyond`, or else the nearest value."""

    def weights(new: Array, old: Array) -> Array:
        # Rounded, so that centres which agree but for rounding lie inside.
        new, old = np.round(new, 9), np.round(old, 9)
        return np.array([np.interp(new, old, unit, beyond, beyond) for unit in np.eye(len(old))])

    in_z = weights(target.z_centres, source.z_centres)
    in_k = weights(np.log(target.k_centres), np.log(source.k_centres))
    return np.asarray(in_z.T @ values.reshape(source.shape) @ in_k).ravel()
