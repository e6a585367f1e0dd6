"""The files of raw mocks: spectra and catalogues in DESI's layout, and the truth behind them.

Separate jobs can write the catalogues and each piece, which is the spectra of one HEALPix pixel.
"""

import gzip
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from qmle.files.atomic import atomic_path
from qmle.mocks.delta_files import write_picca
from qmle.mocks.exposures import FIBERS_PER_PETAL, Visit, visit
from qmle.mocks.mock_folder import (
    MEAN_FLUX_REDSHIFTS,
    append_table,
    new_fits,
    write_lines,
    write_mean_flux,
    write_true_power,
)
from qmle.mocks.mock_settings import Exposures
from qmle.mocks.raw_dr1_catalogues import cumulative_catalogue, dla_toolkit_catalogue, zlya_catalogue
from qmle.mocks.raw_observing import ARMS, MASK_HALF_WIDTH_ANGSTROM, SKY_LINES, WAVELENGTH, reported_matrix
from qmle.mocks.raw_quasars import MockQuasar, draw_quasars, healpix_pixel
from qmle.mocks.raw_settings import RawMocks
from qmle.mocks.raw_spectra import Arm, RawSpectra, generate_piece, true_forests, true_mean_flux
from qmle.units import Array

CATALOGUE_FILES = (
    "quasars.fits",
    "dlas.fits",
    "sky_mask.txt",
    "mean_flux.txt",
    "truth/dlas.fits",
    "truth/power.txt",
)
"""The files that `write_catalogues` writes, relative to the mocks' folder. DR1's add tile_quasars.fits."""
# Added to a night as YYYYMMDD, this moves it on by a year, into the first year of DESI's main survey.
_INTO_DR1 = 10_000
_TRUTH_REST_WAVELENGTH = np.arange(1000.0, 1901.0)
_BAD_PIXEL_BIT = 4
# DESI's catalogues have this many slots for troughs wider than 450 km/s and wider than 2000 km/s.
# An empty slot holds −1.
_TROUGH_SLOTS = {450: 17, 2000: 5}


def write_piece(mocks: RawMocks, piece: int, folder: Path) -> None:
    """Write the spectra of one HEALPix pixel, and their truth."""
    paths = {key: folder / name for key, name in piece_files(mocks, piece).items()}
    spectra = generate_piece(mocks, piece)
    coadds = {name: arm.coadd() for name, arm in spectra.arms.items()}
    rows = spectra.quasars * len(spectra.visits)
    visits = [each for exposure in spectra.visits for each in exposure]
    of_exposures = _target_columns(rows) | _visit_columns(mocks, visits)
    tables = {"FIBERMAP": _target_columns(spectra.quasars)}
    if mocks.catalogues == "dr1":
        tables["EXP_FIBERMAP"] = of_exposures
    _write_spectra(paths["coadd"], spectra.quasars, tables, coadds)
    if "exposures" in paths:
        _write_spectra(paths["exposures"], rows, {"FIBERMAP": of_exposures}, spectra.arms)
    _write_continua(paths["continua"], spectra.quasars)
    if "deltas" in paths:
        _write_true_deltas(paths["deltas"], mocks, spectra)


def piece_files(mocks: RawMocks, piece: int) -> dict[str, str]:
    """The files that `write_piece` writes, relative to the mocks' folder."""
    pixel = healpix_pixel(piece)
    folder = f"healpix/main/dark/{pixel // 100}/{pixel}"
    files = {
        "coadd": f"{folder}/coadd-main-dark-{pixel}.fits",
        "continua": f"truth/continua/continua-{pixel}.fits",
    }
    if mocks.exposures is not None:
        files["exposures"] = f"{folder}/spectra-main-dark-{pixel}.fits"
    if mocks.true_deltas:
        files["deltas"] = f"truth/deltas/delta-{pixel}.fits.gz"
    return files


def write_catalogues(mocks: RawMocks, folder: Path) -> None:
    """Write CATALOGUE_FILES. No spectrum is made."""
    pieces = [draw_quasars(mocks, piece) for piece in range(mocks.pieces)]
    quasars = [quasar for piece in pieces for quasar in piece]
    _write_quasar_catalogues(folder, mocks, quasars, [len(piece) for piece in pieces])
    _write_dla_catalogues(folder, mocks, quasars)
    _write_sky_mask(folder / "sky_mask.txt")
    write_mean_flux(folder / "mean_flux.txt", true_mean_flux(mocks, MEAN_FLUX_REDSHIFTS))
    write_true_power(folder / "truth/power.txt", mocks.metals, forest=mocks.forest)


def _write_spectra(
    path: Path, rows: list[MockQuasar], tables: dict[str, dict[str, Array]], arms: dict[str, Arm]
) -> None:
    """Write a file of coadds or exposures, whose rows belong to these quasars.

    The masks and matrices are images compressed without loss. They would otherwise be 6/7 of the file.
    """
    with new_fits(path) as file:
        for name, columns in tables.items():
            append_table(file, name, columns)
        for name, arm in arms.items():
            pixels = arm.bad.shape[1]
            mask = _BAD_PIXEL_BIT * np.tile(arm.bad, (len(arm.flux), 1)).astype(np.int32)
            matrices = np.array([reported_matrix(quasar.resolution)[:, ARMS[name]] for quasar in rows])
            file.write_image(WAVELENGTH[ARMS[name]], extname=f"{name}_WAVELENGTH")
            file.write_image(arm.flux.reshape(-1, pixels), extname=f"{name}_FLUX")
            file.write_image(arm.ivar.reshape(-1, pixels), extname=f"{name}_IVAR")
            file.write_image(mask, extname=f"{name}_MASK", compress="RICE")
            one_row = [1, *matrices.shape[1:]]
            file.write_image(
                matrices, extname=f"{name}_RESOLUTION", compress="GZIP", qlevel=0, tile_dims=one_row
            )


def _write_continua(path: Path, quasars: list[MockQuasar]) -> None:
    """Write the continua in the rest frame, in the table that DESI's own mocks have for them."""
    grid = _TRUTH_REST_WAVELENGTH
    columns = {
        "TARGETID": np.array([quasar.id for quasar in quasars]),
        "TRUE_CONT": np.array([quasar.continuum(grid) for quasar in quasars], np.float32),
    }
    with new_fits(path) as file:
        append_table(file, "TRUE_CONT", columns, WMIN=grid[0], WMAX=grid[-1], DWAVE=grid[1] - grid[0])


def _write_true_deltas(path: Path, mocks: RawMocks, spectra: RawSpectra) -> None:
    """Write the true forests with gzip. Its time stamp is 0, so that one seed always gives the same bytes."""
    with atomic_path(path) as partial, TemporaryDirectory() as scratch:
        plain = Path(scratch) / "deltas.fits"
        write_picca(plain, true_forests(mocks, spectra))
        partial.write_bytes(gzip.compress(plain.read_bytes(), compresslevel=1, mtime=0))


def _write_quasar_catalogues(
    folder: Path, mocks: RawMocks, quasars: list[MockQuasar], quasars_per_piece: list[int]
) -> None:
    exposures = mocks.exposures or Exposures(count=1)
    last_night = visit(exposures, exposures.count - 1, first_petal=0, petals=1).night
    columns = _target_columns(quasars) | {
        "Z": np.array([quasar.z for quasar in quasars]),
        "SURVEY": np.full(len(quasars), "main"),
        "PROGRAM": np.full(len(quasars), "dark"),
        "LASTNIGHT": np.full(len(quasars), last_night),
        "HPXPIXEL": np.repeat(healpix_pixel(0) + np.arange(mocks.pieces), quasars_per_piece),
    }
    # Exposures have their own petals, and qsonic cannot join those to a catalogue with the same column.
    if mocks.exposures is None:
        columns["PETAL_LOC"] = np.array([quasar.petal for quasar in quasars])
    columns |= _trough_columns(quasars)
    if mocks.catalogues == "dr1":
        with new_fits(folder / "tile_quasars.fits") as file:
            append_table(file, "QSO_CAT", cumulative_catalogue(columns, _tile_columns(mocks, quasars)))
        columns = zlya_catalogue(columns)
    with new_fits(folder / "quasars.fits") as file:
        append_table(file, "QSO_CAT", columns)


def _write_dla_catalogues(folder: Path, mocks: RawMocks, quasars: list[MockQuasar]) -> None:
    """Write the true catalogue of all DLAs, and the incomplete one that an analysis would have."""
    dlas = _dla_columns(quasars)
    with new_fits(folder / "truth/dlas.fits") as file:
        append_table(file, "DLACAT", dlas)
    listed = dlas.pop("LISTED")
    dlas = {name: column[listed] for name, column in dlas.items()}
    if mocks.catalogues == "dr1":
        dlas = dla_toolkit_catalogue(dlas, quasars)
    with new_fits(folder / "dlas.fits") as file:
        append_table(file, "DLACAT", dlas)


def _write_sky_mask(path: Path) -> None:
    half = MASK_HALF_WIDTH_ANGSTROM
    lines = [f"{name} {centre - half:.1f} {centre + half:.1f} OBS" for name, (centre, _) in SKY_LINES.items()]
    write_lines(path, ["# type wave_min wave_max frame", *lines])


def _target_columns(quasars: list[MockQuasar]) -> dict[str, Array]:
    return {
        "TARGETID": np.array([quasar.id for quasar in quasars]),
        "TARGET_RA": np.array([quasar.ra for quasar in quasars]),
        "TARGET_DEC": np.array([quasar.dec for quasar in quasars]),
    }


def _visit_columns(mocks: RawMocks, visits: list[Visit]) -> dict[str, Array]:
    """The fibermap's columns that say where and when each exposure was taken."""
    later = _INTO_DR1 if mocks.catalogues == "dr1" else 0
    return {
        "EXPID": np.array([each.exposure for each in visits], np.int32),
        "NIGHT": np.array([each.night + later for each in visits], np.int32),
        "FIBER": np.array([each.fiber for each in visits], np.int32),
        "PETAL_LOC": np.array([each.petal for each in visits], np.int16),
        # A quasar changes its fibre where it changes its tile.
        "TILEID": np.array([1 + each.fiber % FIBERS_PER_PETAL for each in visits], np.int32),
    }


def _tile_columns(mocks: RawMocks, quasars: list[MockQuasar]) -> list[dict[str, Array]]:
    """For the quasars' first tile, their second and so on: its number, its last night and their petals."""
    exposures = mocks.exposures or Exposures(count=1)
    tiles = []
    for first in range(0, exposures.count, exposures.per_petal):
        last = min(first + exposures.per_petal, exposures.count) - 1
        visits = [visit(exposures, last, quasar.petal, mocks.petals.count) for quasar in quasars]
        cards = _visit_columns(mocks, visits)
        tiles.append(
            {"TILEID": cards["TILEID"], "LASTNIGHT": cards["NIGHT"], "PETAL_LOC": cards["PETAL_LOC"]}
        )
    return tiles


def _trough_columns(quasars: list[MockQuasar]) -> dict[str, Array]:
    """The troughs' speeds in km/s. All are over 2000 km/s wide, so they stand in both pairs of columns."""
    slowest = [-1 if quasar.trough is None else quasar.trough.slowest for quasar in quasars]
    fastest = [-1 if quasar.trough is None else quasar.trough.fastest for quasar in quasars]
    columns = {}
    for width, slots in _TROUGH_SLOTS.items():
        for name, speeds in ((f"VMIN_CIV_{width}", slowest), (f"VMAX_CIV_{width}", fastest)):
            columns[name] = np.full((len(quasars), slots), -1, np.float32)
            columns[name][:, 0] = speeds
    return columns


def _dla_columns(quasars: list[MockQuasar]) -> dict[str, Array]:
    dlas = [dla for quasar in quasars for dla in quasar.dlas]
    return {
        "TARGETID": np.array([quasar.id for quasar in quasars for _ in quasar.dlas], np.int64),
        "Z_DLA": np.array([dla.z for dla in dlas], float),
        "NHI": np.array([dla.log_column for dla in dlas], float),
        "LISTED": np.array([dla.listed for dla in dlas], bool),
    }
