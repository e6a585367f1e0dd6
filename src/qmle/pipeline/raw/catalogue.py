"""The quasar catalogue, checked and put under the names that qsonic reads."""

from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.pipeline.raw.layout import Layout, surveys_in
from qmle.pipeline.raw.tables import ID_NAMES, Table, read_table
from qmle.units import Array

# Columns of equal length, under qsonic's names.
Quasars = dict[str, Array]

EXTENSIONS = ("QSO_CAT", "ZCATALOG", "METADATA")
_NAMES = {
    "TARGETID": ID_NAMES,
    "Z": ("z", "z_qso", "zqso", "redshift"),
    "RA": ("ra", "target_ra"),
    "DEC": ("dec", "target_dec"),
    "SURVEY": ("survey",),
    "LASTNIGHT": ("lastnight", "coadd_lastnight", "last_night"),
    "HPXPIXEL": ("hpxpixel", "healpix"),
    "TILEID": ("tileid",),
    "PETAL_LOC": ("petal_loc", "petal"),
}
_NSIDE = {Layout.HEALPIX: 64, Layout.TILES: 64, Layout.QUICKQUASARS: 16}


def read_quasars(path: Path, spectra: Path, layout: Layout) -> Quasars:
    table = read_table(path, {name for names in _NAMES.values() for name in names}, EXTENSIONS)
    quasars = {"TARGETID": table.integers(table.need(_NAMES["TARGETID"]))}
    if len(table) == 0:
        raise QmleError(f"{path}: the catalogue has no rows")
    quasars["Z"] = table.within(table.need(_NAMES["Z"]), -0.01, 10)
    quasars["RA"] = table.within(table.need(_NAMES["RA"], " in degrees"), -360, 360)
    quasars["DEC"] = table.within(table.need(_NAMES["DEC"], " in degrees"), -90, 90)
    quasars["HPXPIXEL"] = _pixels(table, quasars, _NSIDE[layout])
    if layout is not Layout.QUICKQUASARS:
        quasars["SURVEY"] = _surveys(table, spectra, layout)
        quasars["LASTNIGHT"] = _last_nights(table)
    for key in ("TILEID", "PETAL_LOC"):
        name = table.need(_NAMES[key], " for tiles") if layout is Layout.TILES else table.find(_NAMES[key])
        if name is not None:
            quasars[key] = table.integers(name)
    _check_repeats(table, quasars, layout)
    return quasars


def select(quasars: Quasars, kept: Array) -> Quasars:
    return {name: column[kept] for name, column in quasars.items()}


def _pixels(table: Table, quasars: Quasars, nside: int) -> Array:
    if name := table.find(_NAMES["HPXPIXEL"]):
        return table.integers(name)
    from healpy import ang2pix  # It comes with qsonic.

    return ang2pix(nside, quasars["RA"], quasars["DEC"], lonlat=True, nest=True)


def _surveys(table: Table, spectra: Path, layout: Layout) -> Array:
    if table.find(_NAMES["SURVEY"]):
        surveys = np.char.lower(table.words("survey"))
        table.refuse_rows(~np.char.isalnum(surveys), "SURVEY must be a name such as main or sv3")
        return surveys
    # A tile's path does not name its survey.
    present = surveys_in(spectra) if layout is Layout.HEALPIX else ["main"]
    if len(present) > 1:
        table.need(_NAMES["SURVEY"], f", to choose among {', '.join(present)}")
    return np.full(len(table), present[0])


def _last_nights(table: Table) -> Array:
    name = table.need(_NAMES["LASTNIGHT"], ", by which qsonic decides whether the data are blinded")
    nights = table.integers(name)
    table.refuse_rows((nights < 19000101) | (nights > 29991231), f"{name.upper()} must be a date as YYYYMMDD")
    return nights


def _check_repeats(table: Table, quasars: Quasars, layout: Layout) -> None:
    if layout is not Layout.TILES:
        table.refuse_rows(_repeated(quasars["TARGETID"]), "this TARGETID stands in an earlier row too")
        return
    tile, night = quasars["TILEID"], quasars["LASTNIGHT"]
    table.refuse_rows(_repeated(quasars["TARGETID"], tile), "this TARGETID stands twice on one tile")
    table.refuse_rows(_repeated(tile) & ~_repeated(tile, night), "this tile has another LASTNIGHT above")


def _repeated(*columns: Array) -> Array:
    """True for rows that equal an earlier one."""
    first = np.unique(np.column_stack(columns), axis=0, return_index=True)[1]
    repeated = np.ones(len(columns[0]), dtype=bool)
    repeated[first] = False
    return repeated
