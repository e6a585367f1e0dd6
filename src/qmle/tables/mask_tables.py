"""The tables of what to mask: intervals of wavelength, and strong absorbers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.settings.absorber_list import HIGHEST_REDSHIFT, LOG_COLUMN_DENSITIES
from qmle.settings.selection import SHORTEST_ANGSTROM
from qmle.tables.column_names import (
    ABSORBER_Z,
    COLUMN_DENSITY,
    DEC,
    FRAME,
    INTERVAL_HIGH,
    INTERVAL_LOW,
    QUASAR,
    RA,
)
from qmle.tables.id_table import no_quasar_column, quasar_names
from qmle.tables.table import NUMBER, Table
from qmle.tables.table_file import read_table
from qmle.tables.table_units import check_column_density_unit, sky_positions, wavelengths_in_angstrom
from qmle.units import Array

# The words in picca's and qsonic's column `frame`, and the settings under `masks` that they stand for.
_FRAMES = {"obs": "observed", "observed": "observed", "rf": "rest_frame", "rest": "rest_frame"}
# SDSS's DR16Q fills its unused places with this.
_NO_ABSORBER = -1


@dataclass(frozen=True)
class Interval:
    """Wavelengths to mask, in Å in vacuum."""

    low: float
    high: float
    frame: str
    """"observed" or "rest_frame"."""


def read_intervals(path: Path, frame: str) -> list[Interval]:
    """The intervals of a table. They lie in `frame`, unless the table says otherwise."""
    table = read_table(path, [INTERVAL_LOW], [INTERVAL_HIGH, FRAME])
    if not len(table):
        return []
    limits = _limit_columns(table)
    # In a header such as `start end [nm]`, the one unit is that of both limits.
    stated = next((table.units[name] for name in limits if table.units.get(name)), "")
    table = replace(table, units={name: table.units.get(name) or stated for name in limits})
    low, high = (wavelengths_in_angstrom(table, name) for name in limits)
    is_interval = (low > 0) & (low < high) & np.isfinite(high)
    table.refuse_rows(~is_interval, "an interval needs two wavelengths, the lower one first")
    table.refuse_rows(
        high < SHORTEST_ANGSTROM, "the wavelengths must be in Å, or the header must state their unit"
    )
    if any("rest" in table.units.get(name, "").lower() for name in limits):
        frame = "rest_frame"
    return list(map(Interval, low.tolist(), high.tolist(), _frames(table, frame)))


def read_absorbers(path: Path) -> dict[str, Any]:
    """The fields of `Absorbers`. A row of the table may list several absorbers of its quasar, or none."""
    table = read_table(
        path, [QUASAR, RA], [ABSORBER_Z, COLUMN_DENSITY, DEC], ["DLACAT", "DLA"], only_known=True
    )
    quasar_column = table.find(QUASAR)
    positions = sky_positions(table)
    if quasar_column is None and positions is None:
        raise no_quasar_column(table)
    rows, z, log_nhi = _listed_absorbers(table)

    names = np.array(quasar_names(table, quasar_column) if quasar_column else [""] * len(table), object)
    is_unknown = names == ""
    if positions is not None:
        is_unknown &= np.isnan(positions[0])
    table.refuse_rows(is_unknown & np.isin(np.arange(len(table)), rows), "the quasar is not named")
    absorbers = {"quasar": names[rows].tolist(), "z": z.tolist(), "log_nhi": log_nhi.tolist()}
    if positions is not None:
        for key, angles in zip(("ra", "dec"), positions, strict=True):
            absorbers[key] = np.where(np.isnan(angles), np.array(None), angles)[rows].tolist()
    return absorbers


def _listed_absorbers(table: Table) -> tuple[Array, Array, Array]:
    """The row, the redshift and log₁₀ N_HI of each absorber."""
    z_column, density_column = table.need(ABSORBER_Z), table.need(COLUMN_DENSITY, compared_as=_as_logarithm)
    check_column_density_unit(table, density_column)
    (rows, z), (density_rows, density) = (_used_places(table, name) for name in (z_column, density_column))
    counts, density_counts = (np.bincount(each, minlength=len(table)) for each in (rows, density_rows))
    table.refuse_rows(counts != density_counts, "each absorber needs both its redshift and its N_HI")

    least, most = LOG_COLUMN_DENSITIES
    log_nhi = _as_logarithm(density)
    is_possible = (z > 0) & (z < HIGHEST_REDSHIFT) & (log_nhi >= least) & (log_nhi <= most)
    if not is_possible.all():
        first = np.argmin(is_possible)
        raise QmleError(
            f"{table.place(rows[first])}: z = {z[first]:g} with N_HI = {density[first]:g} is no absorber; "
            f"give N_HI in cm⁻², or its log₁₀ from {least:g} to {most:g}"
        )
    return rows, z, log_nhi


def _as_logarithm(density: Array) -> Array:
    """log₁₀ N_HI, from values that are either that already or N_HI in cm⁻²."""
    return np.where(density >= 10 ** LOG_COLUMN_DENSITIES[0], np.log10(np.maximum(density, 1)), density)


def _used_places(table: Table, name: str) -> tuple[Array, Array]:
    rows, values = table.lists(name)
    return rows[values != _NO_ABSORBER], values[values != _NO_ABSORBER]


def _limit_columns(table: Table) -> list[str]:
    """The columns of the lower and the upper limits: by their names, or as the only two with numbers."""
    low, high = table.find(INTERVAL_LOW), table.find(INTERVAL_HIGH)
    if low and high:
        return [low, high]
    numeric = [name for name, cells in table.cells.items() if NUMBER.fullmatch(str(cells[0]))]
    # picca's table names each line in the first of four columns, and that name may be a number.
    if len(numeric) == 3 and len(table.cells) == 4 and numeric[0] == "1":
        return numeric[1:]
    if len(numeric) != 2:
        raise QmleError(f"{table.path}: it needs two columns of wavelengths; head them wave_min and wave_max")
    return numeric


def _frames(table: Table, otherwise: str) -> list[str]:
    for name in table.cells:
        words = [word.lower() for word in table.words(name)]
        is_frame = np.array([word in _FRAMES for word in words])
        is_last_of_piccas = (
            name == "4" and not NUMBER.fullmatch(words[0]) and not NUMBER.match(table.cells["1"][0])
        )
        if name in FRAME.names or is_frame.any() or is_last_of_piccas:
            table.refuse_rows(
                ~is_frame, f"the frame must be OBS or RF, not {words[np.argmin(is_frame)].upper()!r}"
            )
            return [_FRAMES[word] for word in words]
    return [otherwise] * len(table)
