"""The tables of a fiducial power and of a mean flux, as text, in FITS or in lyspeq's binary form."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import read_bytes
from qmle.tables.column_names import FIDUCIAL_POWER, MEAN_FLUX, WAVELENGTH, K, Quantity, Z
from qmle.tables.power_grid import PowerGrid
from qmle.tables.table import Table
from qmle.tables.table_file import is_unnamed_binary, read_table
from qmle.tables.table_units import (
    k_scale,
    power_scale,
    refuse_stray_units,
    share_scale,
    wavelengths_in_angstrom,
)
from qmle.units import Array, redshift

_HIGHEST_Z = 20


def read_fiducial(path: Path) -> dict[str, Any]:
    """The keys `z`, `k` and `power` of a fiducial, from a table with a row for each point of a grid."""
    grid = (
        _binary_grid(path) if is_unnamed_binary(path) else _grid(read_table(path, [Z, K], [FIDUCIAL_POWER]))
    )
    try:
        grid = grid.without_zero_k().thinned()
    except QmleError as error:
        raise QmleError(f"{path}: {error}") from None
    return {"z": grid.z.tolist(), "k": grid.k.tolist(), "power": grid.power.tolist()}


def read_mean_flux(path: Path) -> dict[str, Any]:
    """The keys `z` and `flux` of a mean flux. The table may give observed wavelengths in place of z."""
    if is_unnamed_binary(path):
        (size,), values = _unpack(path, 1, "mean flux")
        if len(values) != 2 * size:
            raise _not_a_table(path, "mean flux")
        z, flux = values.reshape(2, size)
    else:
        z, flux = _mean_flux(read_table(path, [Z, WAVELENGTH], [MEAN_FLUX], ["STATS"]))
    order = np.argsort(z)
    return {"z": z[order].tolist(), "flux": flux[order].tolist()}


def _mean_flux(table: Table) -> tuple[Array, Array]:
    is_by_wavelength = table.find(Z) is None and table.find(WAVELENGTH) is not None
    place, flux_column = _columns(table, [WAVELENGTH if is_by_wavelength else Z, MEAN_FLUX])
    flux = table.finite(flux_column) * share_scale(table, flux_column)
    if not is_by_wavelength:
        return table.finite(place), flux
    # qsonic's stack has zeros where it has no data.
    return redshift(wavelengths_in_angstrom(table, place))[flux != 0], flux[flux != 0]


def _grid(table: Table) -> PowerGrid:
    z_column, k_column, power_column = _columns(table, [Z, K, FIDUCIAL_POWER])
    z, k, power = (table.finite(name) for name in (z_column, k_column, power_column))
    if k.min() >= 1 or z.max() > _HIGHEST_Z:
        raise QmleError(
            f"{table.path}: k starts at {k.min():g} and z ends at {z.max():g}; give z, k in s/km, and P"
        )
    # A model may run far beyond the k at which a measurement's must be in another unit.
    if (k_scale(table, k_column, z, largest=np.inf) != 1).any():
        raise QmleError(f"{table.path}: k is in 1/Å, where no grid in s/km follows; it must be in s/km")
    refuse_stray_units(table, k_column, [power_column])
    power = power * power_scale(table, power_column, z, otherwise=np.ones(len(z)))
    (z_grid, row), (k_grid, column) = np.unique(z, return_inverse=True), np.unique(k, return_inverse=True)
    if len(z) != len(z_grid) * len(k_grid) or len(np.unique(row * len(k_grid) + column)) != len(z):
        raise QmleError(
            f"{table.path}: its {len(z)} rows are not a grid of its {len(z_grid)} z and {len(k_grid)} k; "
            "give every z the same k, each once"
        )
    grid = np.empty((len(z_grid), len(k_grid)))
    grid[row, column] = power
    return PowerGrid(z_grid, k_grid, grid)


def _columns(table: Table, quantities: Sequence[Quantity]) -> list[str]:
    """The columns of the quantities: by their names or, without a header, in this order."""
    names = [table.find(quantity) or "" for quantity in quantities] if table.has_header else list(table.cells)
    if not len(table) or len(names) != len(quantities) or not all(names):
        wanted = ", ".join(
            quantity.names[0] if quantity is not FIDUCIAL_POWER else "P" for quantity in quantities
        )
        found = f"the columns {', '.join(table.cells)}" if len(table) else "no rows of numbers"
        raise QmleError(f"{table.path}: it needs the columns {wanted}, and has {found}")
    return names


def _binary_grid(path: Path) -> PowerGrid:
    (bands, redshifts), values = _unpack(path, 2, "fiducial power")
    if len(values) != redshifts + bands + redshifts * bands:
        raise _not_a_table(path, "fiducial power")
    z, k, power = np.split(values, [redshifts, redshifts + bands])
    return PowerGrid(z, k, power.reshape(redshifts, bands))


def _unpack(path: Path, counts: int, what: str) -> tuple[list[int], Array]:
    """The content of one of lyspeq's binary tables: so many 32-bit counts, and then doubles."""
    content = read_bytes(path)
    start = 4 * counts
    if len(content) < start or (len(content) - start) % 8 or min(np.frombuffer(content, "<i4", counts)) < 1:
        raise _not_a_table(path, what)
    return np.frombuffer(content, "<i4", counts).tolist(), np.frombuffer(content, "<f8", offset=start)


def _not_a_table(path: Path, what: str) -> QmleError:
    return QmleError(f"{path}: it is neither a text table nor a whole lyspeq binary of the {what}")
