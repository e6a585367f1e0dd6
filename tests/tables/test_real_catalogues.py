"""The public catalogues, as they were released. Python's csv module and astropy are the references."""

import csv
from collections import Counter

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from qmle.quasar_index import SoughtQuasar
from qmle.settings.absorber_list import Absorbers
from qmle.tables.catalogue import open_catalogue
from qmle.tables.mask_tables import read_absorbers, read_intervals

SIGMA_TIMES_R = 299792.458 / np.sqrt(8 * np.log(2))
# Each catalogue's separator, and its columns of the quasar's name and redshift.
CATALOGUES = {
    "DR1_quasars_master.csv": (",", "Name_Adopt", "zem_Adopt"),
    "high_redshift.csv": (",", "NAME", "Z_QSO"),
    "kodiaq_asu.tsv": ("\t", "KODIAQ", "zem"),
    "master_kodiaq_table.tsv": ("\t", "QSO", "Z_EM"),
    "xq100_thework.fits": (None, "OBJECT", "Z_QSO"),
    "sdss_plate3655.fits.gz": (None, "THING_ID", "Z"),
    "QSO_cat_fuji_dark_healpix.fits.gz": (None, "TARGETID", "Z"),
}
# Each list's columns of the quasar's name, and of its absorbers' redshifts and column densities.
ABSORBERS = {
    "DR1_DLAs.csv": ("Name_Adopt", "DLAzabs", "DLAlogNHI"),
    "DR1_quasars_master.csv": ("Name_Adopt", "DLAzabs", "DLAlogNHI"),
    "kodiaq_vi_dlas.csv": ("qso_name", "z_dlas", "nhi_dlas"),
    "squad_vi_dlas.csv": ("qso_name", "z_dlas", "nhi_dlas"),
    "xq100_dla_table_sanchez-ramirez_2016.csv": ("QSO", "zabs", "logN"),
}
SKY_MASK = "dr16-line-sky-mask.txt"


@pytest.fixture
def folder(shared):
    return shared / "data/catalogues"


def rows_of(path, separator=","):
    if separator is None:
        return Table.read(path)
    lines = [
        line for line in path.read_text().splitlines() if line and not line.startswith(("#", " \t", "--"))
    ]
    return list(csv.DictReader(lines, delimiter=separator))


def numbers_in(cell):
    return [float(word) for word in cell.split(",") if word not in ("", "nan")]


def test_every_file_is_tried(folder):
    assert {path.name for path in folder.iterdir()} == {*CATALOGUES, *ABSORBERS, SKY_MASK}


@pytest.mark.parametrize("name", CATALOGUES)
def test_each_quasar_gets_its_redshift(folder, name):
    separator, name_column, z_column = CATALOGUES[name]
    rows = rows_of(folder / name, separator)
    catalogue = open_catalogue(str(folder / name))
    assert len(catalogue.table) == len(rows)
    for row in rows:
        entry = catalogue.find(SoughtQuasar(names=[str(row[name_column])]))
        z = float(row[z_column])
        assert any(np.isclose(z, list(entry.redshifts()))) if z > 0 else not entry.redshifts()


@pytest.mark.parametrize("name", ABSORBERS)
def test_each_absorber_is_read(folder, name):
    quasar, z, density = ABSORBERS[name]
    expected = [
        (row[quasar].strip(), *absorber)
        for row in rows_of(folder / name)
        for absorber in zip(numbers_in(row[z]), numbers_in(row[density]), strict=True)
    ]
    found = read_absorbers(folder / name)
    assert len(expected) > 50
    assert list(zip(found["quasar"], found["z"], found["log_nhi"], strict=True)) == expected


def test_the_sky_mask(folder):
    intervals = read_intervals(folder / SKY_MASK, "rest_frame")
    expected = np.loadtxt(folder / SKY_MASK, usecols=(1, 2)).tolist()
    assert [[each.low, each.high] for each in intervals] == expected
    assert {each.frame for each in intervals} == {"observed"}


def test_xq100s_absorbers_are_found_by_position_whatever_their_names(folder):
    listed = Absorbers.model_validate(read_absorbers(folder / "xq100_dla_table_sanchez-ramirez_2016.csv"))
    of_absorbers = SkyCoord(list(listed.ra), list(listed.dec), unit="deg")
    with_absorbers = 0
    for row in Table.read(folder / "xq100_thework.fits"):
        position = float(row["RA_J2000"]), float(row["DEC_J2000"])
        near = np.flatnonzero(of_absorbers.separation(SkyCoord(*position, unit="deg")) < 10 * units.arcsec)
        match = listed.rows_of(SoughtQuasar(names=[row["OBJECT"]], position=position))
        assert sorted(match.rows) == near.tolist()
        with_absorbers += bool(match.rows)
    assert with_absorbers == 60


def test_kodiaqs_master_table_serves_every_spectrum(folder):
    rows = rows_of(folder / "master_kodiaq_table.tsv", "\t")
    catalogue = open_catalogue(str(folder / "master_kodiaq_table.tsv"))
    assert len(rows) == 593
    assert max(Counter(row["SPEC_PREFIX"] for row in rows).values()) > 1
    for row in rows:
        entry = catalogue.find(SoughtQuasar(), row["SPEC_PREFIX"], ["kodiaq", row["QSO"], row["PI_DATE"]])
        assert list(entry.resolutions(1115)) == [pytest.approx(SIGMA_TIMES_R / float(row["SPECRES"]))]
        assert entry.names == [row["QSO"]]


def test_squads_master_table_gives_positions_and_the_resolution_at_the_forest(folder):
    catalogue = open_catalogue(str(folder / "DR1_quasars_master.csv"))
    for row in rows_of(folder / "DR1_quasars_master.csv"):
        place = SkyCoord(row["RA_Adopt"], row["Dec_Adopt"], unit=("hourangle", "deg"))
        entry = catalogue.find(SoughtQuasar(position=(place.ra.deg, place.dec.deg)))
        assert entry.names == [row["Name_Adopt"]]
        powers = [1000 * thousands for thousands in numbers_in(row["ResPowerNom"]) if thousands]
        found = [SIGMA_TIMES_R / sigma for sigma in entry.resolutions(1115)]
        assert len(found) == bool(powers)
        assert all(min(powers) - 1 < power < max(powers) + 1 for power in found)
    # At z = 2.28 the rest wavelength below is observed at 5000 Å, halfway between R = 60,100 and 53,700.
    entry = catalogue.find(SoughtQuasar(names=["J000344-232355"]))
    assert list(entry.resolutions(5000 / 3.28)) == [pytest.approx(SIGMA_TIMES_R / 56_900)]
