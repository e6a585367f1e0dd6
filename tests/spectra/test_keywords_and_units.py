"""A keyword or unit that a file states is used or refused, never ignored."""

import os

import numpy as np
import pytest
from spectrum_files import (
    COLUMNS,
    DELTA,
    IVAR,
    PIXELS,
    WAVELENGTH,
    assert_clean,
    forest_table,
    read,
    table,
    write_binary,
    write_fits,
    write_forests,
    write_text,
)

from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra.finding import find_files
from qmle.spectra.reading import read_forests, reading_settings
from qmle.tables.wavelengths import air_to_vacuum

ERROR = IVAR**-0.5
REST_FRAME = {"cuts": {"rest_frame": [1050, 1180]}}


def read_with_lines(tmp_path, lines, tally=None, **settings):
    return read(write_text(tmp_path / "a.csv", COLUMNS, f"{lines}\n"), tally, **settings)[0]


@pytest.mark.parametrize(
    "line",
    [
        "# Z_QSO = 3,1",
        '"# Z_QSO = 3,100",,',
        "# z_qso: 3.1 ± 0.01",
        "# Z_QSO = 3.1 (from SDSS)",
        "# Z_QSO = 3.1 # from Mg II",
        "# Z QSO = '3.1'",
        "# Z_QSO 3.1",
        "Z_QSO,3.1,",
        "# OBJECT = Q 1, Z_QSO = 0.31D1; MEANRESO = 5",
        "# MEANRESO=5 Z=3.1",
    ],
)
def test_every_spelling_gives_the_redshift(tmp_path, line):
    assert read_with_lines(tmp_path, line, **REST_FRAME).z_qso == pytest.approx(3.1)


@pytest.mark.parametrize("value", ["about 3", "3.1?", "3.1-3.2", "3 1", "3.1.2", "31", "high"])
def test_an_unreadable_redshift_is_refused_where_it_is_needed_and_doubted_elsewhere(tmp_path, value):
    with pytest.raises(QmleError, match=r"a.csv: Z_QSO is .*write one plain number"):
        read_with_lines(tmp_path, f"# Z_QSO = {value}", **REST_FRAME)
    assert read_with_lines(tmp_path, f"# Z_QSO = {value}", tally := Tally()).z_qso is None
    assert sum(tally.doubts.values()) == 1


@pytest.mark.parametrize("line", ["# Z_QSO = -1", "# Z_QSO = nan", "# Z_QSO =", "# DLA redshift: 2.3"])
def test_stand_ins_and_remarks_give_no_redshift(tmp_path, line):
    assert read_with_lines(tmp_path, line, tally := Tally()).z_qso is None
    assert not tally.doubts


def test_a_redshift_in_the_first_row_alone(tmp_path):
    file = write_text(tmp_path / "a.csv", COLUMNS | {"z_qso": ["3.1"] + [""] * (PIXELS - 1)})
    assert read(file)[0].z_qso == 3.1
    write_text(file, COLUMNS | {"z_qso": np.linspace(3, 4, PIXELS)})
    with pytest.raises(QmleError, match="not the same in every row"):
        read(file, **REST_FRAME)


@pytest.mark.parametrize(
    ("line", "sigma"),
    [
        ("MEANRESO = 2,5", 2.5),
        ("MEANRESO = 2.5 km/s", 2.5),
        ("MEANRESO = 2.5km s-1", 2.5),
        ("MEANRESO = 2.5 km / s", 2.5),
        ("MEANRESO [m/s] = 2500", 2.5),
        ("MEANRESO = 7 km/s (FWHM)", 7 / 2.35482),
        ("SPECRES = 45,000", 2.82912),
    ],
)
def test_a_resolution_is_converted(tmp_path, line, sigma):
    assert read_with_lines(tmp_path, f"# {line}").resolution_sigma == pytest.approx(sigma, rel=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        *(f"MEANRESO = 0.6{unit}" for unit in (" Angstrom", " Å", "A", " (nm)", " pixels", " # in Angstrom")),
        *("MEANRESO (Å) = 0.6", "MEANRESO = 3,600", "MEANRESO = good", "SPECRES = 0.6", "SPECRES = 45 k"),
    ],
)
def test_any_other_resolution_is_refused_unless_it_is_not_needed(tmp_path, line):
    with pytest.raises(QmleError, match=rf"{line[:7]}.* is .*source: fixed"):
        read_with_lines(tmp_path, f"# {line}")
    assert_clean(read_with_lines(tmp_path, f"# {line}", resolution={"source": "fixed", "sigma": 3}))


def test_units_of_the_resolution_in_a_comment_or_a_column(tmp_path):
    comment = table(MEANRESO=(0.6, "[Angstrom] resolution"))
    column = table(COLUMNS | {"MEANRESO": np.full(PIXELS, 0.6)}, units={"MEANRESO": "Angstrom"})
    for number, hdu in enumerate((comment, column)):
        with pytest.raises(QmleError, match=r"MEANRESO is 0.6.*angstrom"):
            read(write_fits(tmp_path / f"{number}.fits", hdu))


def test_air_to_vacuum_meets_published_lines():
    """Ca II K, Hβ and Na I D₂ in NIST's tables."""
    vacuum = air_to_vacuum(np.array([3933.663, 4861.333, 5889.951]))
    np.testing.assert_allclose(vacuum, [3934.777, 4862.691, 5891.583], atol=2e-3)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    ("label", "angstroms", "in_air"),
    [
        ("Wavelength (air)", 1, True),
        ("wave (nm, in air)", 10, True),
        ("lambda_air", 1, True),
        ("Wavelength (air) [Å]", 1, True),
        ("wave [vacuum Angstroms]", 1, False),
        ("wave (0.1nm)", 1, False),
        ("wave [mm]", 1e7, False),
    ],
)
def test_units_of_the_wavelength(tmp_path, separator, label, angstroms, in_air):
    header = separator.join([label, "delta", "error"])
    rows = np.c_[WAVELENGTH / angstroms, DELTA, ERROR]
    np.savetxt(tmp_path / "a.txt", rows, delimiter=separator, header=header, comments="")
    (forest,) = read(tmp_path / "a.txt", tally := Tally())
    np.testing.assert_allclose(forest.wavelength, air_to_vacuum(WAVELENGTH) if in_air else WAVELENGTH)
    assert len(tally.notes) == in_air


@pytest.mark.parametrize("cards", [{"TUCD1": "em.wl;obs.atmos"}, {"AIRORVAC": "air"}, {"VACUUM": False}])
def test_cards_that_mean_air(tmp_path, cards):
    (forest,) = read(write_fits(tmp_path / "a.fits", table(**cards)))
    assert forest.wavelength[0] == pytest.approx(4001.131, abs=1e-3)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("wave (rest frame),flux,error", "rest frame"),
        ("wave (km/s),flux,error", "no length"),
        *((f"wave,flux,error{unit}", "error is in") for unit in (" (%)", " %", " [mag]", " (2 sigma)")),
        *((f"wave,flux,error{unit}", "error is in") for unit in (" (1e-3)", " (relative)", " (per cent)")),
        ("wave,flux (%),error", "flux is in"),
        ("wave,flux,ivar (1/%^2)", "ivar is in"),
        ("wave,flux (Jy),error (counts)", "both in one unit"),
    ],
)
def test_units_that_could_mislead_are_refused(tmp_path, labels, message):
    columns = dict(zip(labels.split(","), (WAVELENGTH, 1 + DELTA, ERROR), strict=True))
    with pytest.raises(QmleError, match=message):
        read(write_text(tmp_path / "a.csv", columns), input={"mean_flux": 1})


@pytest.mark.parametrize(
    ("flux_unit", "error_unit", "flux_scale", "error_scale"),
    [("%", "%", 100, 100), ("normalised", "1 sigma", 1, 1), ("Jy", "mJy", 1, 1000), ("-", "-", 1, 1)],
)
def test_units_that_are_clear_are_used(tmp_path, flux_unit, error_unit, flux_scale, error_scale):
    columns = {"wave": WAVELENGTH, f"flux ({flux_unit})": flux_scale * (1 + DELTA)}
    columns[f"error ({error_unit})"] = error_scale * ERROR
    assert_clean(read(write_text(tmp_path / "a.csv", columns), input={"mean_flux": 1})[0], rtol=1e-9)


def test_piccas_single_exposures_keep_their_whole_lists_as_cards(tmp_path):
    listed = f"[{' '.join(map(str, range(1000, 1030)))}]"  # Too long for one card.
    file = write_fits(tmp_path / "a.fits", table(LOS_ID="77_1", EXPID=listed, NIGHT="[5 5]"))
    (forest,) = read_forests(file, reading_settings(Settings(cross_exposure={})), Tally())
    assert (forest.id, forest.exposure, forest.night, forest.cards["EXPID"]) == (77, None, 5, listed)


def test_cards_that_splits_need(tmp_path):
    hdu = table(COLUMNS | {"SEEING": np.full(PIXELS, 1.5)}, SURVEY="main", RSNR=2.5, RA=1.0)
    splits = [{"by": name} for name in ("survey", "rsnr", "seeing", "absent")]
    settings = Settings.model_validate({"splits": splits})
    (forest,) = read_forests(write_fits(tmp_path / "a.fits", hdu), settings, Tally())
    assert forest.cards == {"SURVEY": "main", "RSNR": 2.5, "SEEING": 1.5}


def test_names_that_are_not_utf8_can_be_printed(tmp_path):
    def named(name):
        return tmp_path / os.fsdecode(name)

    named(b"caf\xe9.txt").write_text("notes")
    named(b"donn\xe9es").mkdir()
    write_forests(named(b"\xe9t\xe9.fits"), 1)
    (file,) = find_files([tmp_path], tally := Tally())
    assert "caf\\xe9.txt" in "".join(tally.notes).encode().decode()
    assert read(file)[0].source.endswith("\\xe9t\\xe9.fits, HDU 1 (ID 1)")
    for refused in (lambda: read(named(b"caf\xe9.txt")), lambda: find_files([named(b"donn\xe9es")], tally)):
        with pytest.raises(QmleError, match=r"\\xe9"):
            refused()


def test_chosen_positions_alone_are_read(tmp_path):
    rows = table(
        {name: np.array([values] * 2) for name, values in COLUMNS.items()} | {"MOCKID": np.arange(2)}
    )
    refused = forest_table(8, COLUMNS | {"LAMBDA": WAVELENGTH / 10})
    file = write_fits(
        tmp_path / "a.fits", forest_table(7), refused, rows, table({"RA": DELTA}), forest_table(9)
    )
    forests = read_forests(file, Settings(), tally := Tally(), positions=[4, 0, 3])
    assert [forest.id for forest in forests] == [7, 1, 9]
    assert not tally.notes


def test_scaled_columns_are_converted(tmp_path):
    hdu = table(COLUMNS | {"LAMBDA": np.arange(PIXELS, dtype="i4")})
    file = write_fits(tmp_path / "a.fits", hdu)
    cards = b"".join(card.ljust(80) for card in (b"TSCAL1  = 0.8", b"TZERO1  = 4000.", b"END"))
    start, _, rest = file.read_bytes().rpartition(b"END".ljust(240))
    file.write_bytes(start + cards + rest)
    assert_clean(read(file)[0])


@pytest.mark.parametrize("remark", ["# wavelengths in nm\n", "# lambda [nm]; flux in erg/s/cm2/A\n"])
def test_a_remark_may_state_the_unit_of_a_spectrums_wavelengths(tmp_path, remark):
    (forest,) = read(write_text(tmp_path / "a.csv", COLUMNS | {"LAMBDA": WAVELENGTH / 10}, remark))
    np.testing.assert_allclose(forest.wavelength, WAVELENGTH)


def test_lyspeqs_binary_header_gives_the_position_for_absorbers(tmp_path):
    absorbers = {"quasar": [""], "z": [2.3], "log_nhi": [21], "ra": [200], "dec": [-10]}
    (forest,) = read(write_binary(tmp_path / "a.dat", ra=200, dec=-10), masks={"absorbers": absorbers})
    assert forest.cards == {"RA": 200, "DEC": -10}
