"""The table `input.catalogue`, which tells of each quasar what its spectra do not."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import bare_name
from qmle.identifiers import name_key
from qmle.quasar_index import Position, QuasarIndex, SoughtQuasar, position_in
from qmle.tables import column_names
from qmle.tables.column_names import FILE, FOLDER, QUASAR, QUASAR_Z, RESOLUTION, SQUAD_RESOLVING_POWERS
from qmle.tables.id_table import no_quasar_column, quasar_names
from qmle.tables.keywords import (
    REDSHIFT_KEYS,
    UnreadableKeyword,
    as_number,
    as_text,
    is_blank,
    read_redshift,
    read_resolution,
)
from qmle.tables.table import Table
from qmle.tables.table_file import read_table
from qmle.tables.table_units import resolution_unit, sky_positions
from qmle.units import resolution_sigma

# These columns of `RESOLUTION` hold a width in km/s, and the others a resolving power.
_WIDTH_COLUMNS = ("meanreso", "resolution_sigma", "sigma", "fwhm")
# SQUAD's master table gives the resolving power at these wavelengths in Å (Murphy et al. 2019).
_SQUAD_WAVELENGTHS = (3500.0, 4500.0, 5500.0, 6500.0, 7500.0)
# Two columns say the same if they differ by less than this share. A width is often rounded to two digits.
_REDSHIFT_AGREEMENT = 1e-3
_RESOLUTION_AGREEMENT = 0.02


@dataclass(frozen=True, eq=False)
class Entry:
    """The rows that a spectrum matches: one, unless the quasar is listed again."""

    table: Table
    rows: list[int]
    position: Position | None
    is_of_file: bool = False
    """Whether the rows name this very file, and not only its quasar."""
    is_misplaced: bool = False
    """Whether the catalogue has the quasar's name at another position than the spectrum."""

    @property
    def names(self) -> list[str]:
        """The quasar's IDs and names, as they are spelled here."""
        cells = self.cells([name.upper() for name in QUASAR.names]).values()
        return [as_text(cell) for cell in cells if not is_blank(cell) and as_text(cell) != "-1"]

    def cells(self, keys: Iterable[str]) -> dict[str, Any]:
        """The first row's cells in the columns of these upper-case names."""
        columns = self.table.cells
        return {key: columns[key.lower()][self.rows[0]] for key in keys if key.lower() in columns}

    def redshifts(self) -> set[float]:
        """The redshifts that the rows state. A doubtful cell raises `UnreadableKeyword`."""
        return self._values(QUASAR_Z.ranks, self._redshift, _REDSHIFT_AGREEMENT)

    def resolutions(self, rest_wavelength: float) -> set[float]:
        """The Gaussian σ in km/s that the rows state, near `rest_wavelength` in Å if they state several."""
        read = partial(self._resolution, rest_wavelength=rest_wavelength)
        return self._values(RESOLUTION.ranks, read, _RESOLUTION_AGREEMENT)

    def _values(
        self, ranks: list[list[str]], read: Callable[[str, int], float | None], agreement: float
    ) -> set[float]:
        """Each row's value in the best rank of columns that has one. The columns of a rank must agree."""
        found = set()
        for row in self.rows:
            for rank in ranks:
                try:
                    values = {name: read(name, row) for name in rank if name in self.table.cells}
                except UnreadableKeyword as fault:
                    raise UnreadableKeyword(f"{self.table.place(row)}: {fault}") from None
                stated = {name: value for name, value in values.items() if value is not None}
                if not stated:
                    continue
                if not math.isclose(min(stated.values()), max(stated.values()), rel_tol=agreement):
                    columns = " and ".join(map(str.upper, stated))
                    raise UnreadableKeyword(
                        f"{self.table.place(row)}: the columns {columns} disagree; remove or rename one"
                    )
                found.add(next(iter(stated.values())))
                break
        return found

    def _redshift(self, name: str, row: int) -> float | None:
        key = name.upper() if name.upper() in REDSHIFT_KEYS else "Z_QSO"
        return read_redshift({key: self.table.cells[name][row]})

    def _resolution(self, name: str, row: int, rest_wavelength: float) -> float | None:
        cell = self.table.cells[name][row]
        if is_blank(cell):
            return None
        if name == SQUAD_RESOLVING_POWERS:
            return self._squad_resolution(as_text(cell), rest_wavelength)
        # The cell is put as a header would state it, with the column's unit after the value.
        stated = f"{as_text(cell)} {self.table.units[name]}"
        if name not in _WIDTH_COLUMNS:
            return read_resolution({"RESOLVING_POWER": stated}, {})
        return read_resolution({"MEANRESO": f"{stated} FWHM" if name == "fwhm" else stated}, {})

    def _squad_resolution(self, cell: str, rest_wavelength: float) -> float | None:
        """σ from five resolving powers in thousands, which are 0 where the spectrum has no data."""
        thousands = np.array([as_number(word) for word in cell.split(",")], float)
        if len(thousands) != len(_SQUAD_WAVELENGTHS) or not np.all((thousands >= 0) & (thousands < 1000)):
            raise UnreadableKeyword(f"ResPowerNom is {cell!r}; it must be five resolving powers in thousands")
        has_data = thousands > 0
        if not has_data.any():
            return None
        wavelengths = [rest_wavelength * (1 + z) for z in self.redshifts()] or _SQUAD_WAVELENGTHS
        at_forest = np.interp(wavelengths, np.array(_SQUAD_WAVELENGTHS)[has_data], thousands[has_data])
        return resolution_sigma(1000 * float(at_forest.mean()))


class Catalogue:
    """A table of quasars, in which a spectrum is looked up by its file, its position, its ID or its names."""

    def __init__(self, table: Table) -> None:
        stated = {name: resolution_unit(table, name) for name in RESOLUTION.names if name in table.cells}
        self.table = replace(table, units={**table.units, **stated})
        names = [quasar_names(table, name) for name in QUASAR.names if name in table.cells]
        self._positions = sky_positions(table)
        self._quasars = QuasarIndex(names, self._positions)
        self._rows_by_file: dict[str, list[int]] = defaultdict(list)
        self._folders: dict[int, set[str]] = defaultdict(set)
        self._index_files()
        if not names and self._positions is None and not table.best_names(FILE):
            raise no_quasar_column(table)

    def find(self, quasar: SoughtQuasar, file_name: str = "", folders: Collection[str] = ()) -> Entry | None:
        """The entry of a spectrum's file or else of its quasar. `folders` are those above the file."""
        rows = self._rows_by_file.get(name_key(file_name), [])
        # KODIAQ gives the spectra of a quasar one name, each in the folder of its observing run.
        if rows := [row for row in rows if not self._folders[row].isdisjoint(folders)] or rows:
            return Entry(self.table, rows, self._position(rows[0]), is_of_file=True)
        match = self._quasars.own_rows(quasar)
        if not match.rows:
            return None
        return Entry(self.table, match.rows, self._position(match.rows[0]), is_misplaced=match.is_misplaced)

    def _position(self, row: int) -> Position | None:
        if self._positions is None:
            return None
        return position_in({"RA": self._positions[0][row], "DEC": self._positions[1][row]})

    def _index_files(self) -> None:
        for column in self.table.best_names(FILE):
            for row, cell in enumerate(self.table.words(column)):
                if not is_blank(cell):
                    name = bare_name(Path(cell)).removesuffix("_f").removesuffix("_flux")
                    self._rows_by_file[name_key(name)].append(row)
                    self._folders[row].add(Path(cell).parent.name)
        for name in self.table.best_names(FOLDER):
            for row, cell in enumerate(self.table.words(name)):
                self._folders[row].add(Path(cell).name)


def open_catalogue(name: str) -> Catalogue:
    """The catalogue in a file. A process reads it once, and again only if the file changes."""
    path = Path(name)
    try:
        status = path.stat()
    except OSError as error:
        raise QmleError(f"{path}: cannot read it: {error.strerror}") from None
    return _read_catalogue(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=2)
def _read_catalogue(path: Path, *_version: int) -> Catalogue:
    keys = [QUASAR, FILE, column_names.RA]
    others = [column_names.DEC, FOLDER, QUASAR_Z, RESOLUTION]
    return Catalogue(read_table(path, keys, others, column_names.CATALOGUE_EXTENSIONS))
