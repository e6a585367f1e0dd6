"""Subtracting the power of metals, measured redwards of the quasars' Lyα emission."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.inference.error_budget import with_error_budget
from qmle.records.differences import QuasarShifts
from qmle.result import BootstrapErrors, Result


def subtract_sideband(forest: Result, sideband: Result) -> Result:
    """The forest's power less the side band's, at the same observed wavelengths. Covariances add.

    The two are taken as independent, because the same wavelengths come from different quasars.
    A bin that either lacks is NaN.
    """
    _check_subtractable(forest, sideband)
    sums = replace(
        forest.sums,
        blinded=forest.blinded or sideband.blinded,
        blinding=forest.blinding or sideband.blinding,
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
    ).with_warnings([*forest.warning_records, *sideband_warnings])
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
