"""The quasars that a run of qsonic will read: those of the catalogue that are observed and have a spectrum.

The catalogue and the files of spectra are checked here, before qsonic spends hours on them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.desi import desi_findings
from qmle.desi.coverage import Coverage, is_observed
from qmle.desi.raw_config import RawConfig
from qmle.desi.release_layout import (
    ReleaseLayout,
    file_names,
    find_layout,
    read_contents,
    stored_file,
    surveys_in,
)
from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.tables.column_names import (
    CATALOGUE_EXTENSIONS,
    DEC,
    HEALPIX,
    LAST_NIGHT,
    PETAL,
    QUASAR_ID,
    QUASAR_Z,
    RA,
    SURVEY,
    TILE,
)
from qmle.tables.table import Table
from qmle.tables.table_file import read_table
from qmle.tables.table_units import sky_positions
from qmle.units import Array

QuasarColumns = dict[str, Array]
"""A table of quasars, as columns of equal length under the names that qsonic reads."""

_NSIDE = {ReleaseLayout.HEALPIX: 64, ReleaseLayout.TILES: 64, ReleaseLayout.QUICKQUASARS: 16}

# An arm has the same grid in two files if its ends agree this well.
_SAME_WAVELENGTH_ANGSTROM = 0.01
# qsonic's own default for `--skip`.
_DEFAULT_LEAST_SHARE = 0.2

# A few quasars may lack a spectrum. If most do, the catalogue is that of other spectra.
_MOST_ABSENT_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """The quasars whose continua one run of qsonic fits."""

    layout: ReleaseLayout
    catalogue: QuasarColumns
    """The whole catalogue, before any cut. The masks' tables are matched to it."""
    quasars: QuasarColumns
    """The rows of the catalogue that were chosen."""
    arms: list[str]
    spectra: Array
    """How many spectra of each chosen quasar are fitted."""
    coverage: Coverage


def choose_sample(raw: RawConfig, tally: Tally) -> Sample:
    """Choose the quasars that qsonic can fit, and count in `tally` those that are left out."""
    folder = Path(raw.spectra).expanduser()
    path = Path(raw.quasars).expanduser()
    layout = find_layout(folder)
    if raw.exposures and layout is not ReleaseLayout.HEALPIX:
        raise QmleError(f"{folder}: qsonic reads exposures only from DESI's folder `healpix`; give that")
    catalogue = _read_quasars(path, folder, layout)
    quasars = _in_surveys(catalogue, raw, tally)
    quasars = _in_range(quasars, raw, raw.observed, tally)

    files = _ReleaseFiles(folder, layout, raw, quasars)
    quasars = quasars | {"SPECTRA": files.count_spectra()}
    absent = quasars["SPECTRA"] == 0
    if absent.mean() > _MOST_ABSENT_SHARE:
        raise QmleError(
            f"{path}: {absent.sum()} of {len(absent)} TARGETIDs are not in their files under {folder}; "
            "give the catalogue of these spectra"
        )
    tally.add(desi_findings.NO_SPECTRUM, absent.sum())
    quasars = _select(quasars, ~absent)

    # The arms may record less than the range that was asked for, which leaves out more quasars.
    observed = files.within_arms(raw.observed)
    quasars = _in_range(quasars, raw, (np.floor(observed[0]), np.ceil(observed[1])), tally)
    spectra = quasars.pop("SPECTRA")
    return Sample(
        layout=layout,
        catalogue=catalogue,
        quasars=quasars,
        arms=files.arms,
        spectra=spectra,
        coverage=Coverage.of(np.repeat(quasars["Z"], spectra), raw.rest_frame, observed),
    )


def catalogue_coverage(raw: RawConfig) -> Coverage:
    """The coverage that a run will have, judged from its catalogue without opening any spectrum."""
    folder = Path(raw.spectra).expanduser()
    catalogue = _read_quasars(Path(raw.quasars).expanduser(), folder, find_layout(folder))
    z = _in_surveys(catalogue, raw, Tally())["Z"]
    kept = is_observed(z, raw.rest_frame, raw.observed, share=0)
    return Coverage.of(z[kept], raw.rest_frame, raw.observed)


def _in_surveys(quasars: QuasarColumns, raw: RawConfig, tally: Tally) -> QuasarColumns:
    """The quasars of the surveys that `raw.surveys` keeps."""
    if raw.surveys is None or "SURVEY" not in quasars:
        return quasars
    kept = np.isin(quasars["SURVEY"], raw.surveys)
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its SURVEY is {', '.join(np.unique(quasars['SURVEY']))}, and "
            f"`survey.raw.surveys` keeps only {', '.join(raw.surveys)}; change or remove that key"
        )
    tally.add(desi_findings.OTHER_SURVEYS, np.sum(~kept))
    return _select(quasars, kept)


def _in_range(
    quasars: QuasarColumns, raw: RawConfig, observed: tuple[float, ...], tally: Tally
) -> QuasarColumns:
    """The quasars that have enough of their rest-frame region in the `observed` range."""
    z = quasars["Z"]
    blue, red = raw.rest_frame
    kept = is_observed(z, raw.rest_frame, observed, _least_share(raw))
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its quasars have z = {z.min():.2f} to {z.max():.2f}, and {blue:g} to "
            f"{red:g} Å is observed only for z = {observed[0] / red - 1:.2f} to "
            f"{observed[1] / blue - 1:.2f}; give such quasars, or change `observed` or `rest_frame`"
        )
    tally.add(desi_findings.REGION_NOT_OBSERVED.about(blue=blue, red=red), np.sum(~kept))
    return _select(quasars, kept)


def _least_share(raw: RawConfig) -> float:
    """The share of its region that a spectrum must have for qsonic to keep it, which `--skip` sets."""
    words = raw.all_options["skip"]
    try:
        return float(words[0]) if isinstance(words, tuple) else _DEFAULT_LEAST_SHARE
    except (ValueError, IndexError):
        raise QmleError("setting survey.raw.options: skip must be a number from 0 to 1") from None


def _select(quasars: QuasarColumns, kept: Array) -> QuasarColumns:
    return {name: column[kept] for name, column in quasars.items()}


def _read_quasars(path: Path, spectra: Path, layout: ReleaseLayout) -> QuasarColumns:
    """Read and check the quasar catalogue that goes with the folder `spectra`."""
    others = [QUASAR_Z, RA, DEC, SURVEY, LAST_NIGHT, HEALPIX, TILE, PETAL]
    table = read_table(path, [QUASAR_ID], others, CATALOGUE_EXTENSIONS, only_known=True)
    quasars = {"TARGETID": table.integers(table.need(QUASAR_ID))}
    if len(table) == 0:
        raise QmleError(f"{path}: the catalogue has no rows")
    quasars["Z"] = table.within(table.need(QUASAR_Z), -0.01, 10)
    quasars["RA"], quasars["DEC"] = _positions(table)
    quasars["HPXPIXEL"] = _healpix_pixels(table, quasars, _NSIDE[layout])
    if layout is not ReleaseLayout.QUICKQUASARS:
        quasars["SURVEY"] = _surveys(table, spectra, layout)
        quasars["LASTNIGHT"] = _last_nights(table)
    for quantity in (TILE, PETAL):
        name = table.need(quantity, " for tiles") if layout is ReleaseLayout.TILES else table.find(quantity)
        if name is not None:
            quasars[quantity.title] = table.integers(name)
    _check_repeats(table, quasars, layout)
    return quasars


def _positions(table: Table) -> tuple[Array, Array]:
    """RA and DEC in degrees, which every row must have."""
    for quantity in (RA, DEC):
        table.need(quantity, " in degrees")
    positions = sky_positions(table)
    assert positions is not None
    table.refuse_rows(np.isnan(positions[0]), "RA must be between -360 and 360, and DEC between -90 and 90")
    return positions


def _healpix_pixels(table: Table, quasars: QuasarColumns, nside: int) -> Array:
    """Each quasar's nested HEALPix pixel, from its column or else from the quasar's position."""
    if name := table.find(HEALPIX):
        return table.integers(name)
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
    name = table.need(LAST_NIGHT, ", by which qsonic decides whether the data are blinded")
    nights = table.integers(name)
    table.refuse_rows((nights < 19000101) | (nights > 29991231), f"{name.upper()} must be a date as YYYYMMDD")
    return nights


def _check_repeats(table: Table, quasars: QuasarColumns, layout: ReleaseLayout) -> None:
    """Refuse a quasar that is listed twice. With tiles it may be listed once for each tile."""
    if layout is not ReleaseLayout.TILES:
        table.refuse_rows(_repeated(quasars["TARGETID"]), "this TARGETID stands in an earlier row too")
        return
    tile, night = quasars["TILEID"], quasars["LASTNIGHT"]
    table.refuse_rows(_repeated(quasars["TARGETID"], tile), "this TARGETID stands twice on one tile")
    table.refuse_rows(_repeated(tile) & ~_repeated(tile, night), "this tile has another LASTNIGHT above")


def _repeated(*columns: Array) -> Array:
    """True for rows that equal an earlier one."""
    _, first = np.unique(np.column_stack(columns), axis=0, return_index=True)
    repeated = np.ones(len(columns[0]), dtype=bool)
    repeated[first] = False
    return repeated


class _ReleaseFiles:
    """The files of spectra that qsonic will open for some quasars. A missing file or arm is refused."""

    def __init__(self, folder: Path, layout: ReleaseLayout, raw: RawConfig, quasars: QuasarColumns) -> None:
        self._ids = quasars["TARGETID"]
        self._of_exposures = raw.exposures == "before"
        skips_resolution = raw.all_options.get("skip-resomat")
        self._needs_resolution = layout is not ReleaseLayout.QUICKQUASARS and not skips_resolution
        self._rows = _rows_by_file(folder, file_names(quasars, layout, self._of_exposures), raw.quasars)
        if raw.exposures == "after":
            # qsonic fits the coadds and then reads the exposures, so their files must exist too.
            _rows_by_file(folder, file_names(quasars, layout, exposures=True), raw.quasars)

        first = next(iter(self._rows))
        self._wavelengths = read_contents(first, self._needs_resolution).arms
        self.arms: list[str] = list(raw.arms or self._wavelengths)
        if missing := [arm for arm in self.arms if arm not in self._wavelengths]:
            whole = ", ".join(self._wavelengths)
            raise QmleError(f"{first}: it has no whole arm {missing[0]}; set `survey.raw.arms` to [{whole}]")

    def within_arms(self, observed: tuple[float, ...]) -> tuple[float, float]:
        """The part of the `observed` range, in Å, that the arms record."""
        blue, _ = self._wavelengths[self.arms[0]]
        _, red = self._wavelengths[self.arms[-1]]
        if observed[0] >= red or observed[1] <= blue:
            raise QmleError(
                f"the arms {', '.join(self.arms)} span {blue:.0f} to {red:.0f} Å, outside "
                "`survey.raw.observed`; change that, or `arms`"
            )
        return max(observed[0], blue), min(observed[1], red)

    def count_spectra(self) -> Array:
        """How many spectra each quasar has. In compressed files it is taken to be as in the first file."""
        (first, first_rows), *others = self._rows.items()
        counts = np.zeros(len(self._ids), dtype=int)
        counts[first_rows] = self._count_in(first, self._ids[first_rows])
        typical = max(1, round(counts[first_rows].mean()))
        for file, rows in others:
            # Unpacking a whole survey's exposures once more would take longer than fitting them.
            counts[rows] = typical if file.suffix == ".gz" else self._count_in(file, self._ids[rows])
        return counts

    def _count_in(self, path: Path, ids: Array) -> Array:
        """How many spectra one file holds of each of these quasars.

        Two faults are refused, on which qsonic would misplace spectra without a word: an arm with other
        wavelengths than in the first file, and several coadds of one quasar.
        """
        contents = read_contents(path, self._needs_resolution)
        for arm in self.arms:
            ends = contents.arms.get(arm, (0, 0))
            if not np.allclose(ends, self._wavelengths[arm], rtol=0, atol=_SAME_WAVELENGTH_ANGSTROM):
                raise QmleError(
                    f"{path}: its arm {arm} is missing, or has other wavelengths than in the other files; "
                    "copy or make it again"
                )
        present = np.sort(contents.ids)
        counts = np.searchsorted(present, ids, side="right") - np.searchsorted(present, ids)
        if counts.max() > 1 and not self._of_exposures:
            raise QmleError(
                f"{path}: it has several rows of TARGETID {ids[counts.argmax()]}; coadd them first"
            )
        return counts


def _rows_by_file(folder: Path, names: Array, catalogue: str) -> dict[Path, list[int]]:
    """Which rows of the catalogue each file holds, given each row's file name. A missing file is refused."""
    by_name: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        by_name.setdefault(name, []).append(row)
    files = {name: stored_file(folder / name) for name in by_name}
    if missing := [name for name, file in files.items() if file is None]:
        raise QmleError(
            f"{folder / missing[0]}: no such file ({len(missing)} of the {len(files)} that {catalogue} "
            "needs are missing); fetch them, or remove their quasars from the catalogue"
        )
    return {file: by_name[name] for name, file in files.items() if file is not None}
