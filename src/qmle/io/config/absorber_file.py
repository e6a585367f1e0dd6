"""A catalogue of strong absorbers: a text table, or a FITS table such as DESI's DLACAT."""

import math
import re
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.named_table import NamedTable, read_named_table
from qmle.io.spectra.catalogue import QUASAR_COLUMNS
from qmle.io.spectra.keywords import as_number, as_text, is_blank
from qmle.settings.masks import HIGHEST_REDSHIFT, LOG_COLUMN_DENSITIES

_Z_COLUMNS = ("z_dla", "zdla", "z_dlas", "z_abs", "zabs", "dlazabs", "z", "redshift")
_DENSITY_COLUMNS = (
    *("nhi", "n_hi", "log_nhi", "lognhi", "log_n_hi", "logn_hi", "log10_nhi", "logn", "log_n"),
    *("nhi_dla", "nhi_dlas", "dlalognhi"),
)
_LINEAR_DENSITY_UNIT = re.compile(r"\d+\s*(e|\^|\*\*)\s*\+?\d\d")


def read_absorbers(path: Path) -> dict[str, list[Any]]:
    """The columns of `Absorbers`. A row may list several absorbers of its quasar, or none."""
    table = read_named_table(path, QUASAR_COLUMNS, extension="DLACAT")
    quasar_column = _column(table, QUASAR_COLUMNS, "NAME")
    z_column = _column(table, _Z_COLUMNS, "Z_DLA")
    density_column = _column(table, _DENSITY_COLUMNS, "NHI")
    unit = table.units.get(density_column, "")
    if _LINEAR_DENSITY_UNIT.search(unit) or re.search(r"\bm\W{0,3}2", unit):
        raise QmleError(f"{path}: the column {density_column} is in {unit!r}; give log₁₀ of N_HI in cm⁻²")

    found: dict[str, list[Any]] = {"quasar": [], "z": [], "log_nhi": []}
    rows = zip(*(table.columns[name] for name in (quasar_column, z_column, density_column)), strict=True)
    for row, (quasar, redshifts, densities) in enumerate(rows):
        try:
            absorbers = _absorbers(_numbers(redshifts), _numbers(densities))
            if absorbers and is_blank(quasar):
                raise ValueError("the quasar is not named")
        except ValueError as error:
            raise QmleError(f"{table.place(row)}: {error}") from None
        for z, log_nhi in absorbers:
            found["quasar"].append(as_text(quasar))
            found["z"].append(z)
            found["log_nhi"].append(log_nhi)
    return found


def _column(table: NamedTable, names: tuple[str, ...], usual: str) -> str:
    name = next((name for name in names if name in table.columns), None)
    if name is None:
        raise QmleError(f"{table.path}: it needs a column {usual}, and has {', '.join(table.columns)}")
    return name


def _numbers(cell: Any) -> list[float]:
    """A comma parts a list where the numbers have points, as in "2.31,2.85", and is a decimal mark if not."""
    text = as_text(cell)
    if is_blank(text):
        return []
    parts = re.split(r"\s*[,;]\s*", text) if "." in text else [text.replace(",", ".")]
    numbers = [as_number(part) for part in parts]
    if None in numbers:
        raise ValueError(f"{text!r} is not a plain number; write it as in 20.3")
    return [number for number in numbers if number is not None]


def _absorbers(redshifts: list[float], densities: list[float]) -> list[tuple[float, float]]:
    if len(redshifts) != len(densities):
        raise ValueError("each absorber needs both its redshift and its N_HI")
    least, most = LOG_COLUMN_DENSITIES
    absorbers = []
    for z, density in zip(redshifts, densities, strict=True):
        log_nhi = math.log10(density) if density >= 10**least else density
        if not (0 < z < HIGHEST_REDSHIFT and least <= log_nhi <= most):
            raise ValueError(
                f"z = {z:g} with N_HI = {density:g} is no absorber; give N_HI in cm⁻², or its log₁₀ from "
                f"{least:g} to {most:g}"
            )
        absorbers.append((z, log_nhi))
    return absorbers
