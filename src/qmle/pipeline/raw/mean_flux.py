"""The mean flux on the even grid of wavelengths that qsonic needs."""

from pathlib import Path

import numpy as np
from pydantic import ValidationError
from scipy.interpolate import PchipInterpolator

from qmle.errors import QmleError
from qmle.io.config.referenced_files import read_mean_flux
from qmle.pipeline.raw.tables import is_fits, read_table
from qmle.settings.input import MeanFluxTable
from qmle.settings.messages import describe
from qmle.units import Array, redshift

# qsonic interpolates linearly, which over 1 Å is exact to 10⁻⁷.
_STEP_ANGSTROM = 1.0
# Published tables often list the centres of their z bins, and so stop half a bin short.
_MOST_EXTRAPOLATION_IN_Z = 0.1


def mean_flux_grid(given: float | MeanFluxTable | str, observed: tuple[float, float]) -> dict[str, Array]:
    wavelength = np.arange(observed[0], observed[1] + _STEP_ANGSTROM, _STEP_ANGSTROM)
    if isinstance(given, float):
        return {"LAMBDA": wavelength, "MEANFLUX": np.full(len(wavelength), given)}
    table = _read(Path(given).expanduser()) if isinstance(given, str) else given
    z = redshift(wavelength)
    inside = np.clip(z, table.z[0], table.z[-1])
    if abs(z - inside).max() > _MOST_EXTRAPOLATION_IN_Z:
        raise QmleError(
            f"survey.raw.mean_flux covers z = {table.z[0]:g} to {table.z[-1]:g}, but the forests span "
            f"{z[0]:.2f} to {z[-1]:.2f}; extend the table, or narrow `survey.raw.observed`"
        )
    curve = PchipInterpolator(table.z, table.flux)
    log_slope = curve(inside, 1) / curve(inside)
    return {"LAMBDA": wavelength, "MEANFLUX": curve(inside) * np.exp(log_slope * (z - inside))}


def _read(path: Path) -> MeanFluxTable:
    """Any table that `input.mean_flux` takes, or qsonic's own FITS table."""
    if is_fits(path):
        table = read_table(path, {"lambda", "meanflux"}, ("STATS",))
        z, flux = redshift(table.numbers(table.need(["lambda"]))), table.numbers(table.need(["meanflux"]))
        keys = {"z": z[flux != 0], "flux": flux[flux != 0]}  # A stack has zeros where it has no data.
    else:
        keys = read_mean_flux(path)
    try:
        return MeanFluxTable.model_validate(keys)
    except ValidationError as error:
        raise QmleError(f"{path}: {describe(error, MeanFluxTable).partition(': ')[2]}") from None
