"""DESI's catalogues of quasars: checking one, and choosing the row that stands for each spectrum."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.desi import desi_findings
from qmle.desi.raw_config import RawConfig
from qmle.desi.release_layout import ReleaseLayout, nside_of, read_unique_pixel_map, surveys_in
from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.tables.column_names import (
    CATALOGUE_EXTENSIONS,
    DEC,
    DEPTH,
    HEALPIX,
    LAST_NIGHT,
    PETAL,
    PROGRAM,
    QUASAR_ID,
    QUASAR_Z,
    RA,
    SURVEY,
    TILE,
    UNIQUE_PIXEL,
)
from qmle.tables.table import Table
from qmle.tables.table_file import read_table
from qmle.tables.table_units import sky_positions
from qmle.units import Array

QuasarColumns = dict[str, Array]
"""A table of quasars, as columns of equal length under the names that qsonic reads."""

_OTHER_COLUMNS = (QUASAR_Z, RA, DEC, SURVEY, PROGRAM, LAST_NIGHT, HEALPIX, UNIQUE_PIXEL, TILE, PETAL, DEPTH)


@dataclass(frozen=True, eq=False)
class QuasarCatalogue:
    """A catalogue that has been checked."""

    whole: QuasarColumns
    """Every row."""
    chosen: QuasarColumns
    """A row for each spectrum of the wanted surveys. It has LASTNIGHT only if the catalogue does."""


def read_quasars(raw: RawConfig, layout: ReleaseLayout, tally: Tally) -> QuasarCatalogue:
    """Read the catalogue `raw.quasars`, and count in `tally` the rows that are left out."""
    path, spectra = Path(raw.quasars).expanduser(), Path(raw.spectra).expanduser()
    table = read_table(path, [QUASAR_ID], _OTHER_COLUMNS, CATALOGUE_EXTENSIONS, only_known=True)
    whole = _checked_columns(table, spectra, layout)
    kept = _of_wanted_surveys(whole, raw, tally)
    if layout is ReleaseLayout.HEALPIX:
        kept = _of_dark_time(table, kept, tally)
    _check_repeats(table, whole, kept, layout)
    chosen = select(whole, kept)
    if layout is not ReleaseLayout.TILES:
        depth = table.numbers(name) if (name := table.find(DEPTH)) else np.zeros(len(table))
        chosen = _one_row_per_quasar(chosen, depth[kept], tally)
    return QuasarCatalogue(whole, chosen)


def select(quasars: QuasarColumns, kept: Array) -> QuasarColumns:
    return {name: column[kept] for name, column in quasars.items()}


def _checked_columns(table: Table, spectra: Path, layout: ReleaseLayout) -> QuasarColumns:
    """The columns that qsonic needs, for the folder `spectra`."""
    quasars = {"TARGETID": table.integers(table.need(QUASAR_ID))}
    if len(table) == 0:
        raise QmleError(f"{table.path}: the catalogue has no rows")
    quasars["Z"] = table.within(table.need(QUASAR_Z), -0.01, 10)
    quasars["RA"], quasars["DEC"] = _positions(table)
    if layout is not ReleaseLayout.QUICKQUASARS:
        quasars["SURVEY"] = _surveys(table, spectra, layout)
        if table.find(LAST_NIGHT) or layout is ReleaseLayout.TILES:
            quasars["LASTNIGHT"] = _last_nights(table)
    quasars["HPXPIXEL"] = _pixels(table, quasars, spectra, layout)
    for quantity in (TILE, PETAL):
        name = table.need(quantity, " for tiles") if layout is ReleaseLayout.TILES else table.find(quantity)
        if name is not None:
            quasars[quantity.title] = table.integers(name)
    return quasars


def _positions(table: Table) -> tuple[Array, Array]:
    """RA and DEC in degrees, which every row must have."""
    for quantity in (RA, DEC):
        table.need(quantity, " in degrees")
    positions = sky_positions(table)
    assert positions is not None
    table.refuse_rows(np.isnan(positions[0]), "RA must be between -360 and 360, and DEC between -90 and 90")
    return positions


def _pixels(table: Table, quasars: QuasarColumns, spectra: Path, layout: ReleaseLayout) -> Array:
    """The number of the pixel of the sky by which each quasar's file is named.

    From DR3 on that is UNIQPIX, a pixel of varying size. qsonic uses HPXPIXEL only to name files, so it
    takes one for the other.
    """
    if layout is ReleaseLayout.HEALPIX and (name := table.find(UNIQUE_PIXEL)):
        return table.integers(name)
    name = table.find(HEALPIX)
    pixels = table.integers(name) if name else _nested_pixels(quasars, nside_of(spectra, layout))
    for survey in surveys_in(spectra):
        if (unique_pixels := read_unique_pixel_map(spectra, survey)) is not None:
            rows = quasars["SURVEY"] == survey
            nside = round(np.sqrt(len(unique_pixels) / 12))
            pixels[rows] = unique_pixels[_nested_pixels(quasars, nside)[rows]]
    return pixels


def _nested_pixels(quasars: QuasarColumns, nside: int) -> Array:
    from healpy import ang2pix  # It comes with qsonic.

    return ang2pix(nside, quasars["RA"], quasars["DEC"], lonlat=True, nest=True)


def _surveys(table: Table, spectra: Path, layout: ReleaseLayout) -> Array:
    """Each quasar's survey, from its column or else from the only survey that the folder holds."""
    if table.find(SURVEY):
        surveys = np.char.lower(table.words("survey"))
        table.refuse_rows(~np.char.isalnum(surveys), "SURVEY must be a name such as main or sv3")
        return surveys
    # A tile's path does not name its survey.
    present = surveys_in(spectra) if layout is ReleaseLayout.HEALPIX else ["main"]
    if len(present) > 1:
        table.need(SURVEY, f", to choose among {', '.join(present)}")
    return np.full(len(table), present[0])


def _last_nights(table: Table) -> Array:
    """The night of each quasar's last exposure, as YYYYMMDD."""
    name = table.need(LAST_NIGHT, " for tiles")
    nights = table.integers(name)
    table.refuse_rows((nights < 19000101) | (nights > 29991231), f"{name.upper()} must be a date as YYYYMMDD")
    return nights


def _of_wanted_surveys(quasars: QuasarColumns, raw: RawConfig, tally: Tally) -> Array:
    """True for the rows of the surveys that `raw.surveys` keeps."""
    if raw.surveys is None or "SURVEY" not in quasars:
        return np.ones(len(quasars["Z"]), dtype=bool)
    kept = np.isin(quasars["SURVEY"], raw.surveys)
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its SURVEY is {', '.join(np.unique(quasars['SURVEY']))}, and "
            f"`survey.raw.surveys` keeps only {', '.join(raw.surveys)}; change or remove that key"
        )
    tally.add(desi_findings.OTHER_SURVEYS, np.sum(~kept))
    return kept


def _of_dark_time(table: Table, kept: Array, tally: Tally) -> Array:
    """True for those of the `kept` rows whose spectra lie in the folder `dark`. qsonic reads no other."""
    name = table.find(PROGRAM)
    if name is None:
        return kept
    dark = kept & (np.char.lower(table.words(name)) == "dark")
    if not dark.any():
        raise QmleError(f"{table.path}: no quasar has the PROGRAM dark, and qsonic reads no other; give such")
    tally.add(desi_findings.OTHER_PROGRAMS, np.sum(kept & ~dark))
    return dark


def _check_repeats(table: Table, quasars: QuasarColumns, kept: Array, layout: ReleaseLayout) -> None:
    """Refuse a quasar that the `kept` rows list twice, unless it is under another survey or tile."""

    def repeated(*names: str) -> Array:
        columns = [quasars[name][kept] for name in names if name in quasars]
        order = np.lexsort(columns)
        as_before = np.all([column[order[1:]] == column[order[:-1]] for column in columns], axis=0)
        return np.isin(np.arange(len(kept)), np.flatnonzero(kept)[order[1:][as_before]])

    if layout is ReleaseLayout.TILES:
        table.refuse_rows(repeated("TARGETID", "TILEID"), "this TARGETID stands twice on one tile")
        other_night = repeated("TILEID") & ~repeated("TILEID", "LASTNIGHT")
        table.refuse_rows(other_night, "this tile has another LASTNIGHT above")
    else:
        problem = "this TARGETID stands in an earlier row too, and not under another SURVEY or TILEID"
        table.refuse_rows(repeated("TARGETID", "SURVEY", "TILEID"), problem)


def _one_row_per_quasar(quasars: QuasarColumns, depth: Array, tally: Tally) -> QuasarColumns:
    """Of a quasar's rows, keep that of the main survey, then the deepest, and then the latest."""
    ids = quasars["TARGETID"]
    nights = quasars.get("LASTNIGHT", np.zeros(len(ids), dtype=int))
    is_main = quasars.get("SURVEY", np.full(len(ids), "main")) == "main"
    order = np.lexsort((-nights, -depth, ~is_main, ids))
    _, starts = np.unique(ids[order], return_index=True)
    if len(starts) == len(ids):
        return quasars
    tally.add(desi_findings.FURTHER_ROWS, len(ids) - len(starts))
    best = select(quasars, order[starts])
    if "LASTNIGHT" in best:
        best["LASTNIGHT"] = np.maximum.reduceat(nights[order], starts)
    # A coadd of several tiles has no one tile or petal, and a split by either would be false.
    return {name: column for name, column in best.items() if name not in (TILE.title, PETAL.title)}
