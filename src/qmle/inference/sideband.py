"""Subtracting the power of metals, measured redwards of the quasars' Lyα emission."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from qmle.errors import QmleError
from qmle.inference.comparison import has_measurement
from qmle.inference.doubts import with_blinding_checked
from qmle.inference.error_budget import with_error_budget
from qmle.inference.null_test import FEWEST_QUASARS
from qmle.inference.solve import band_powers, fisher_inverse
from qmle.records.differences import QuasarShifts
from qmle.records.sums import joined_blinding
from qmle.result import BootstrapErrors, Result, WarningRecord
from qmle.settings.estimation import Fiducial
from qmle.settings.systematics import Systematics
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Up to this k in s/km, metals are a small part of the forest's power. Far above it they can exceed it.
_HIGHEST_K_OF_WEAK_METALS = 0.03
# The side band must exceed the forest by this many σ for a warning.
_SIGNIFICANT_EXCESS = 4.0
# The two share pixels if their quasars' shifts are correlated by this much, and at this many σ.
_LEAST_CORRELATION = 0.3
_SIGNIFICANT_CORRELATION = 5.0
# They share them too if independent results would agree so closely with less than this probability.
_CHANCE_OF_AGREEMENT = 1e-5


def subtract_sideband(forest: Result, sideband: Result) -> Result:
    """Subtract a side band's power from a forest's, and return the difference as a new `Result`.

    This removes the power of metals. The covariances add, because at any one wavelength the two come from
    different quasars. A bin that either result lacks is NaN. The forest's error budget and correction stay,
    and the side band's are left out. See docs/explanation/covariance.md.

    Args:
        forest: the result of the Lyα forest.
        sideband: the result of the side band, with the same k bands and z bins.
    """
    _check_subtractable(forest, sideband)
    doubts = [*_check_own_correction(forest, sideband)]
    # A correction belongs to the final power. One settings file often serves both runs, and gives both one.
    sideband = with_error_budget(sideband, Systematics())
    doubts += _check_is_weaker(forest, sideband)
    doubts += _check_is_other_data(forest, sideband)
    sums = replace(
        forest.sums,
        blinded=forest.blinded or sideband.blinded,
        blinding=joined_blinding(forest.blinding, sideband.blinding),
    )
    sideband_warnings = [
        replace(warning, sentence=f"In the side band: {warning.sentence}")
        for warning in sideband.warning_records
    ]
    # The side band cancels between a group and the rest, so each result's splits stand as they are.
    sideband_splits = [replace(split, name=f"{split.name} (side band)") for split in sideband.splits]
    difference = replace(
        forest,
        sums=sums,
        sideband_power=sideband.power,
        covariance=forest.covariance + sideband.covariance,
        bootstrap=_bootstrap_of_difference(forest, sideband),
        quasar_shifts=_shifts_of_difference(forest, sideband),
        splits=(*forest.splits, *sideband_splits),
    ).with_warnings([*forest.warning_records, *sideband_warnings, *doubts])
    if sums.blinding != forest.blinding:
        difference = with_blinding_checked(difference)
    # The budget is made anew: its smooth power is weighted by errors that have grown, and may have lost bins.
    return with_error_budget(difference)


def _check_subtractable(forest: Result, sideband: Result) -> None:
    if forest.sideband_power is not None or sideband.sideband_power is not None:
        raise QmleError("a side band has been subtracted from this result already")
    same_bins = (
        forest.bins.shape == sideband.bins.shape
        and np.allclose(forest.bins.k_edges, sideband.bins.k_edges, rtol=1e-9, atol=0)
        and np.allclose(forest.bins.z_range, sideband.bins.z_range)
    )
    if not same_bins:
        raise QmleError("the side band has other bins than the forest; give both the same k_bins and z_bins")
    if np.array_equal(forest.sums.d, sideband.sums.d):
        raise QmleError("the side band is the forest's own result; estimate it from the side band's spectra")
    if not np.isfinite(forest.power - sideband.power).any():
        raise QmleError(
            "the side band has no power in any bin of the forest; it must cover the same wavelengths"
        )


def _check_own_correction(forest: Result, sideband: Result) -> Iterator[WarningRecord]:
    """Warn that a correction which was meant for the side band alone is left out."""
    own = sideband.settings.systematics.correction
    if sideband.correction is not None and own != forest.settings.systematics.correction:
        yield WarningRecord(
            "sideband_correction",
            "The side band's own `systematics.correction` is left out. Only the forest's is added to the "
            "difference, so put the whole correction there.",
        )


def _check_is_weaker(forest: Result, sideband: Result) -> Iterator[WarningRecord]:
    """Warn if the side band has more power than the forest on large scales, as when the two are swapped."""
    usable = has_measurement(forest) & has_measurement(sideband)
    large_scales = usable & (forest.k < _HIGHEST_K_OF_WEAK_METALS)
    if not large_scales.any():
        return
    shape = fiducial_power(Fiducial(), forest.bins.k_centres, forest.bins.z_centres).ravel()[large_scales]
    covariance = (forest.best_covariance + sideband.best_covariance)[np.ix_(large_scales, large_scales)]
    weights = shape / np.diag(covariance)
    excess = weights @ (sideband.power - forest.power)[large_scales]
    significance = excess / np.sqrt(weights @ covariance @ weights)
    if significance > _SIGNIFICANT_EXCESS:
        yield WarningRecord(
            "sideband_stronger",
            f"The side band has more power than the forest, by {significance:.0f}σ, so the difference is "
            "negative. Give the forest first and the side band second, and check the noise of each.",
        )


def _check_is_other_data(forest: Result, sideband: Result) -> Iterator[WarningRecord]:
    """Warn if the side band was estimated from the forest's own pixels, though with other settings."""
    usable = has_measurement(forest) & has_measurement(sideband)
    if not usable.any():
        return
    gap = (_power_without_fiducial(forest) - _power_without_fiducial(sideband))[usable]
    chi2 = np.sum(gap**2 / np.diag(forest.best_covariance + sideband.best_covariance)[usable])
    agree_too_well = special.chdtr(usable.sum(), chi2) < _CHANCE_OF_AGREEMENT
    if agree_too_well or _move_together(forest.quasar_shifts, sideband.quasar_shifts, usable):
        yield WarningRecord(
            "sideband_is_forest",
            "The side band seems to hold the forest's own pixels, since the two scatter alike. Estimate it "
            "from wavelengths beyond the quasars' Lyα line, as with `cuts: {rest_frame: [1268, 1380]}`.",
        )


def _power_without_fiducial(result: Result) -> Array:
    """½F⁻¹(d − b), which hardly depends on the fiducial's shape within a band."""
    return band_powers(fisher_inverse(result), result.sums.d - result.sums.b)


def _move_together(one: QuasarShifts | None, other: QuasarShifts | None, usable: Array) -> bool:
    """Whether the same quasars move both powers the same way.

    A true side band of the same quasars does not: each reaches other z bins there than with its forest.
    """
    if one is None or other is None:
        return False
    quasars = np.minimum(one.quasars, other.quasars)
    sampled = usable & (quasars >= FEWEST_QUASARS) & (one.error > 0) & (other.error > 0)
    if not sampled.any():
        return False
    products = np.sum(one.shifts[:, sampled] * other.shifts[:, sampled], axis=0, dtype=float)
    correlation = np.mean(products / (one.error * other.error)[sampled])
    error = np.sqrt(np.sum(1 / quasars[sampled])) / sampled.sum()
    return bool(correlation > max(_LEAST_CORRELATION, _SIGNIFICANT_CORRELATION * error))


def _bootstrap_of_difference(forest: Result, sideband: Result) -> BootstrapErrors | None:
    """The summed errors, if the forest has a bootstrap. A side band without one adds its Gaussian errors."""
    if forest.bootstrap is None:
        return None
    sideband_error = sideband.error if sideband.bootstrap is None else sideband.bootstrap.raw_error
    return BootstrapErrors(
        covariance=forest.bootstrap.covariance + sideband.best_covariance,
        raw_error=np.hypot(forest.bootstrap.raw_error, sideband_error),
    )


def _shifts_of_difference(forest: Result, sideband: Result) -> QuasarShifts | None:
    if forest.quasar_shifts is None or sideband.quasar_shifts is None:
        return None
    return forest.quasar_shifts - sideband.quasar_shifts
