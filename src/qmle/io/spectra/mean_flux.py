"""Turn continuum-normalised flux into δ = F / F̄ − 1."""

from functools import lru_cache
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.settings import Settings
from qmle.settings.input import MeanFluxTable
from qmle.units import Array, redshift


def flux_to_delta(
    wavelength: Array, flux: Array, ivar: Array, z_qso: float | None, settings: Settings
) -> tuple[Array, Array]:
    """δ and its inverse variance. Only pixels that the estimator will keep enter a mean or a check."""
    given = settings.input.mean_flux
    if given is None:
        raise QmleError(
            "it holds flux, which needs a mean flux to become δ; set `input: {mean_flux: ...}` to a number, "
            "to the file of a table of z and mean flux, or to `measured`"
        )
    z = redshift(wavelength)
    low, high = settings.bins.z_range
    kept = (ivar > 0) & np.isfinite(flux) & np.isfinite(ivar) & (z >= low) & (z <= high)
    if settings.cuts.rest_frame is not None and z_qso is not None:
        blue, red = settings.cuts.rest_frame
        kept &= (wavelength >= blue * (1 + z_qso)) & (wavelength <= red * (1 + z_qso))
    if not kept.any():
        return flux - 1, ivar  # The estimator skips this forest, and says why.

    mean: float | Array
    if given == "measured":
        # Unweighted: the noise is lower in absorption, so weights would pull the mean down.
        mean = float(flux[kept].mean())
        if mean <= 0:
            raise QmleError(f"its mean flux is {mean:.3g}; leave it out, or give `input.mean_flux` a value")
    else:
        _check_normalised(flux[kept], ivar[kept])
        mean = _interpolate(given, z, kept) if isinstance(given, MeanFluxTable) else given
    return flux / mean - 1, ivar * mean**2


def _check_normalised(flux: Array, ivar: Array) -> None:
    level = np.median(flux)
    scatter = 1.25 / np.sqrt(np.median(ivar) * len(flux))
    if level - 5 * scatter > 1.5 or np.abs(flux).max() < 1e-6:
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
