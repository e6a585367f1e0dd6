"""Turn continuum-normalised flux into δ = F / F̄ − 1."""

from functools import lru_cache
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.settings.input import MeanFluxCurve, MeanFluxTable
from qmle.units import Array, redshift

# A pixel beyond `input.flux_limits` by this many errors is a spike. Noise alone gives one in 30,000.
_SPIKE_ERRORS = 4.0
# A normalised flux has its median below this, and some pixels above the other.
_HIGHEST_MEDIAN = 1.5
_FAINTEST_PEAK = 1e-6
# The error of a median, over that of a mean.
_MEDIAN_ERROR = 1.25


def flux_to_delta(
    wavelength: Array, flux: Array, ivar: Array, z_qso: float | None, settings: Settings, tally: Tally
) -> tuple[Array, Array]:
    """δ and its inverse variance. Only pixels inside the z bins and cuts enter a mean, a check or a count."""
    given = settings.input.mean_flux
    if given is None:
        raise QmleError(
            "it holds flux, which needs a mean flux to become δ; set `input: {mean_flux: ...}` to `fitted`, "
            "to `measured`, to a number, or to the file of a table of z and mean flux"
        )
    z = redshift(wavelength)
    low, high = settings.bins.z_range
    kept = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar) & (z >= low) & (z <= high)
    if settings.cuts.rest_frame is not None and z_qso is not None:
        blue, red = settings.cuts.rest_frame
        kept &= (wavelength >= blue * (1 + z_qso)) & (wavelength <= red * (1 + z_qso))
    if kept.any() and given != "measured":
        _check_normalised(flux[kept], ivar[kept])
    if settings.input.flux_limits is not None:
        spikes = kept & _is_spike(flux, ivar, settings.input.flux_limits)
        if spikes.any():
            tally.notes["pixels masked as spikes beyond input.flux_limits"] += int(spikes.sum())
        ivar = np.where(spikes, 0, ivar)
        kept &= ~spikes
    # The estimator skips a forest without pixels, and says why. Until the fit is made, F̄ is 1.
    if not kept.any() or given == "fitted":
        return flux - 1, ivar

    mean: float | Array
    if isinstance(given, MeanFluxTable):
        mean = _interpolate(given, z, kept)
    elif isinstance(given, MeanFluxCurve):
        mean = given(np.clip(z, z[kept].min(), z[kept].max()))
    elif isinstance(given, str):
        mean = _own_mean(flux[kept])
    else:
        mean = given
    return flux / mean - 1, ivar * mean**2


def _is_spike(flux: Array, ivar: Array, limits: tuple[float, float]) -> Array:
    beyond = np.maximum(limits[0] - flux, flux - limits[1])
    with np.errstate(invalid="ignore"):
        return beyond * np.sqrt(ivar) > _SPIKE_ERRORS


def _own_mean(flux: Array) -> float:
    # Unweighted: the noise is lower in absorption, so weights would pull the mean down.
    mean = float(flux.mean())
    if mean <= 0:
        raise QmleError(f"its mean flux is {mean:.3g}; leave it out, or give `input.mean_flux` a value")
    return mean


def _check_normalised(flux: Array, ivar: Array) -> None:
    level = np.median(flux)
    scatter = _MEDIAN_ERROR / np.sqrt(np.median(ivar) * len(flux))
    if level - 5 * scatter > _HIGHEST_MEDIAN or np.abs(flux).max() < _FAINTEST_PEAK:
        raise QmleError(
            f"its median flux is {level:.3g}, so it is not divided by the continuum; "
            "normalise it, or name the continuum in `input.columns.continuum`"
        )


def _interpolate(table: MeanFluxTable, z: Array, kept: Array) -> Array:
    low, high = z[kept].min(), z[kept].max()
    if low < table.z[0] - 1e-6 or high > table.z[-1] + 1e-6:
        raise QmleError(
            f"it spans z = {low:.3f} to {high:.3f}, but the table in `input.mean_flux` covers only "
            f"{table.z[0]:g} to {table.z[-1]:g}; extend the table, or narrow `z_bins`"
        )
    return _curve(table)(np.clip(z, table.z[0], table.z[-1]))


@lru_cache(maxsize=4)
def _curve(table: MeanFluxTable) -> Any:
    """A cubic that never overshoots its points, so that it stays positive."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and few runs need it.

    return PchipInterpolator(table.z, table.flux)
