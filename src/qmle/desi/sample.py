"""The quasars that a run of qsonic will read: their catalogue and their files, checked in advance."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.desi.coverage import Coverage, reaches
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
from qmle.tables.desi_table import ID_NAMES, DesiTable, read_table
from qmle.units import Array

# MERGED: The quasar catalogue, checked and put under the names that qsonic reads.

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
_NSIDE = {ReleaseLayout.HEALPIX: 64, ReleaseLayout.TILES: 64, ReleaseLayout.QUICKQUASARS: 16}


def read_quasars(path: Path, spectra: Path, layout: ReleaseLayout) -> Quasars:
    table = read_table(path, {name for names in _NAMES.values() for name in names}, EXTENSIONS)
    quasars = {"TARGETID": table.integers(table.need(_NAMES["TARGETID"]))}
    if len(table) == 0:
        raise QmleError(f"{path}: the catalogue has no rows")
    quasars["Z"] = table.within(table.need(_NAMES["Z"]), -0.01, 10)
    quasars["RA"] = table.within(table.need(_NAMES["RA"], " in degrees"), -360, 360)
    quasars["DEC"] = table.within(table.need(_NAMES["DEC"], " in degrees"), -90, 90)
    quasars["HPXPIXEL"] = _pixels(table, quasars, _NSIDE[layout])
    if layout is not ReleaseLayout.QUICKQUASARS:
        quasars["SURVEY"] = _surveys(table, spectra, layout)
        quasars["LASTNIGHT"] = _last_nights(table)
    for key in ("TILEID", "PETAL_LOC"):
        name = (
            table.need(_NAMES[key], " for tiles")
            if layout is ReleaseLayout.TILES
            else table.find(_NAMES[key])
        )
        if name is not None:
            quasars[key] = table.integers(name)
    _check_repeats(table, quasars, layout)
    return quasars


def select(quasars: Quasars, kept: Array) -> Quasars:
    return {name: column[kept] for name, column in quasars.items()}


def _pixels(table: DesiTable, quasars: Quasars, nside: int) -> Array:
    if name := table.find(_NAMES["HPXPIXEL"]):
        return table.integers(name)
    from healpy import ang2pix  # It comes with qsonic.

    return ang2pix(nside, quasars["RA"], quasars["DEC"], lonlat=True, nest=True)


def _surveys(table: DesiTable, spectra: Path, layout: ReleaseLayout) -> Array:
    if table.find(_NAMES["SURVEY"]):
        surveys = np.char.lower(table.words("survey"))
        table.refuse_rows(~np.char.isalnum(surveys), "SURVEY must be a name such as main or sv3")
        return surveys
    # A tile's path does not name its survey.
    present = surveys_in(spectra) if layout is ReleaseLayout.HEALPIX else ["main"]
    if len(present) > 1:
        table.need(_NAMES["SURVEY"], f", to choose among {', '.join(present)}")
    return np.full(len(table), present[0])


def _last_nights(table: DesiTable) -> Array:
    name = table.need(_NAMES["LASTNIGHT"], ", by which qsonic decides whether the data are blinded")
    nights = table.integers(name)
    table.refuse_rows((nights < 19000101) | (nights > 29991231), f"{name.upper()} must be a date as YYYYMMDD")
    return nights


def _check_repeats(table: DesiTable, quasars: Quasars, layout: ReleaseLayout) -> None:
    if layout is not ReleaseLayout.TILES:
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


# MERGED: The files of spectra that a run will open, checked before qsonic spends hours on them.

_SAME_WAVELENGTH_ANGSTROM = 0.01


class Store:
    def __init__(self, folder: Path, layout: ReleaseLayout, raw: RawConfig, quasars: Quasars) -> None:
        self._ids = quasars["TARGETID"]
        self._of_exposures = raw.exposures == "before"
        self._needs_resolution = layout is not ReleaseLayout.QUICKQUASARS and not raw.all_options.get(
            "skip-resomat"
        )
        self._rows = _rows_by_file(folder, file_names(quasars, layout, self._of_exposures), raw.quasars)
        if raw.exposures == "after":
            _rows_by_file(folder, file_names(quasars, layout, exposures=True), raw.quasars)

        first = next(iter(self._rows))
        self._wavelengths = read_contents(first, self._needs_resolution).arms
        self.arms: list[str] = list(raw.arms or self._wavelengths)
        if missing := [arm for arm in self.arms if arm not in self._wavelengths]:
            whole = ", ".join(self._wavelengths)
            raise QmleError(f"{first}: it has no whole arm {missing[0]}; set `survey.raw.arms` to [{whole}]")

    def within_arms(self, observed: tuple[float, ...]) -> tuple[float, float]:
        blue, red = self._wavelengths[self.arms[0]][0], self._wavelengths[self.arms[-1]][1]
        if observed[0] >= red or observed[1] <= blue:
            raise QmleError(
                f"the arms {', '.join(self.arms)} span {blue:.0f} to {red:.0f} Å, outside "
                "`survey.raw.observed`; change that, or `arms`"
            )
        return max(observed[0], blue), min(observed[1], red)

    def count_spectra(self) -> Array:
        """For each quasar. Of compressed files only the first is opened, and stands for the others."""
        (first, first_rows), *others = self._rows.items()
        counts = np.zeros(len(self._ids), dtype=int)
        counts[first_rows] = self._count_in(first, self._ids[first_rows])
        typical = max(1, round(counts[first_rows].mean()))
        for file, rows in others:
            # Unpacking a whole survey's exposures once more would take longer than fitting them.
            counts[rows] = typical if file.suffix == ".gz" else self._count_in(file, self._ids[rows])
        return counts

    def _count_in(self, path: Path, ids: Array) -> Array:
        """Also refuses the two faults on which qsonic would misplace spectra without a word."""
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
    """Which rows of the catalogue each file holds."""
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


# MERGED: The quasars that a run will read: those of the catalogue that reach the region and have a spectrum.

# A few quasars may lack a spectrum. If most do, the catalogue is that of other spectra.
_MOST_ABSENT_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    layout: ReleaseLayout
    catalogue: Quasars
    """All rows, to which the masks' tables are matched."""
    quasars: Quasars
    arms: list[str]
    spectra: Array
    """How many spectra of each quasar are fitted."""
    coverage: Coverage
    notes: Counter[str]


def choose_sample(raw: RawConfig) -> Sample:
    folder, path = Path(raw.spectra).expanduser(), Path(raw.quasars).expanduser()
    layout = find_layout(folder)
    if raw.exposures and layout is not ReleaseLayout.HEALPIX:
        raise QmleError(f"{folder}: qsonic reads exposures only from DESI's folder `healpix`; give that")
    catalogue = read_quasars(path, folder, layout)
    notes: Counter[str] = Counter()
    quasars = _in_surveys(catalogue, raw, notes)
    quasars = _in_range(quasars, raw, raw.observed, notes)

    store = Store(folder, layout, raw, quasars)
    quasars = quasars | {"SPECTRA": store.count_spectra()}
    absent = quasars["SPECTRA"] == 0
    if absent.mean() > _MOST_ABSENT_SHARE:
        raise QmleError(
            f"{path}: {absent.sum()} of {len(absent)} TARGETIDs are not in their files under {folder}; "
            "give the catalogue of these spectra"
        )
    notes["quasars of the catalogue that are not in their file of spectra"] = int(absent.sum())
    observed = store.within_arms(raw.observed)
    quasars = _in_range(select(quasars, ~absent), raw, (np.floor(observed[0]), np.ceil(observed[1])), notes)
    spectra = quasars.pop("SPECTRA")
    return Sample(
        layout=layout,
        catalogue=catalogue,
        quasars=quasars,
        arms=store.arms,
        spectra=spectra,
        coverage=Coverage.of(np.repeat(quasars["Z"], spectra), raw.rest_frame, observed),
        notes=+notes,
    )


def catalogue_coverage(raw: RawConfig) -> Coverage:
    """From the catalogue alone."""
    folder = Path(raw.spectra).expanduser()
    catalogue = read_quasars(Path(raw.quasars).expanduser(), folder, find_layout(folder))
    z = _in_surveys(catalogue, raw, Counter())["Z"]
    return Coverage.of(z[reaches(z, raw.rest_frame, raw.observed, 0)], raw.rest_frame, raw.observed)


def _in_surveys(quasars: Quasars, raw: RawConfig, notes: Counter[str]) -> Quasars:
    if raw.surveys is None or "SURVEY" not in quasars:
        return quasars
    kept = np.isin(quasars["SURVEY"], raw.surveys)
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its SURVEY is {', '.join(np.unique(quasars['SURVEY']))}, and "
            f"`survey.raw.surveys` keeps only {', '.join(raw.surveys)}; change or remove that key"
        )
    notes["quasars of other surveys"] += int(np.sum(~kept))
    return select(quasars, kept)


def _in_range(quasars: Quasars, raw: RawConfig, observed: tuple[float, ...], notes: Counter[str]) -> Quasars:
    z, (blue, red) = quasars["Z"], raw.rest_frame
    kept = reaches(z, raw.rest_frame, observed, _least_share(raw))
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its quasars have z = {z.min():.2f} to {z.max():.2f}, and {blue:g} to "
            f"{red:g} Å is observed only for z = {observed[0] / red - 1:.2f} to "
            f"{observed[1] / blue - 1:.2f}; give such quasars, or change `observed` or `rest_frame`"
        )
    notes[f"quasars whose {blue:g} to {red:g} Å lies outside the observed range"] += int(np.sum(~kept))
    return select(quasars, kept)


def _least_share(raw: RawConfig) -> float:
    """qsonic's `--skip`. Without the option it takes 0.2 too."""
    words = raw.all_options["skip"]
    try:
        return float(words[0]) if isinstance(words, tuple) else 0.2
    except (ValueError, IndexError):
        raise QmleError("setting survey.raw.options: skip must be a number from 0 to 1") from None
