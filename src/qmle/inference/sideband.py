"""Subtracting the power of metals, measured redwards of the quasars' Lyα emission."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.inference.error_budget import with_error_budget
from qmle.result import BootstrapErrors, Result

# MERGED: Subtracting the power of metals, measured redwards of the quasars' Lyα emission.


def subtract_sideband(forest: Result, sideband: Result) -> Result:
    """The forest's power less the side band's, at the same observed wavelengths. Covariances add.

    The two are taken as independent, because the same wavelengths come from different quasars.
    A bin that either lacks is NaN.
    """
    if forest.sideband_power is not None or sideband.sideband_power is not None:
        raise QmleError("a side band has been subtracted from this result already")
    if forest.bins.shape != sideband.bins.shape or not (
        np.allclose(forest.bins.k_edges, sideband.bins.k_edges, rtol=1e-9, atol=0)
        and np.allclose(forest.bins.z_range, sideband.bins.z_range)
    ):
        raise QmleError("the side band has other bins than the forest; give both the same k_bins and z_bins")
    if np.array_equal(forest.sums.d, sideband.sums.d):
        raise QmleError("the side band is the forest's own result; estimate it from the side band's spectra")
    if not np.isfinite(forest.power - sideband.power).any():
        raise QmleError(
            "the side band has no power in any bin of the forest; it must cover the same wavelengths"
        )
    bootstrap = None
    if forest.bootstrap is not None:
        raw = sideband.error if sideband.bootstrap is None else sideband.bootstrap.raw_error
        bootstrap = BootstrapErrors(
            covariance=forest.bootstrap.covariance + sideband.best_covariance,
            raw_error=np.hypot(forest.bootstrap.raw_error, raw),
        )
    blinded = forest.blinded or sideband.blinded
    difference = replace(
        forest,
        sums=replace(forest.sums, blinded=blinded, blinding=forest.blinding or sideband.blinding),
        warnings=(*forest.warnings, *(f"In the side band: {warning}" for warning in sideband.warnings)),
        covariance=forest.covariance + sideband.covariance,
        bootstrap=bootstrap,
        sideband_power=sideband.power,
    )
    return with_both_budgets(difference, sideband)


# MERGED: What becomes of the splits, the quasars' shifts and the budget when a side band is subtracted.


def with_both_budgets(difference: Result, sideband: Result) -> Result:
    """`difference` has the side band's power subtracted, and is otherwise still the forest's result.

    The side band cancels between a group and the rest, so each result's splits stand as they are.
    """
    shifts = None
    if difference.quasar_shifts is not None and sideband.quasar_shifts is not None:
        shifts = difference.quasar_shifts - sideband.quasar_shifts
    splits = [replace(split, name=f"{split.name} (side band)") for split in sideband.splits]
    both = replace(difference, quasar_shifts=shifts, splits=(*difference.splits, *splits))
    # PSMOOTH is weighted by the errors, which have grown, and some bins may have gone.
    return with_error_budget(both)
