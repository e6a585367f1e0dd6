"""High-resolution spectra as they are released, and the catalogue that completes them."""

import gzip
import re

import numpy as np
import pytest
from astropy.io import fits
from spectrum_files import CONT, DELTA, IVAR, PIXELS, table, write_fits, write_text

from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.records.tally import Tally
from qmle.spectra.finding import files_behind, find_files
from qmle.spectra.reading import read_forests

STEP = 4e-6
WAVELENGTH = 10 ** (3.6 + STEP * np.arange(PIXELS))
GRID = {"CRVAL1": 3.6, "CDELT1": STEP, "CRPIX1": 1, "DC-FLAG": 1}
FLUX, ERROR = 0.8 * (1 + DELTA), 0.8 * IVAR**-0.5
SIGMA_OF_45000 = 2.829116


def read(path, tally=None, input=(), **settings):
    settings = load_settings({"input": {"mean_flux": 0.8, **dict(input)}, **settings}, path.parent)
    tally = tally or Tally()
    return [forest for file in find_files([path], tally) for forest in read_forests(file, settings, tally)]


def write_image(path, data, cards):
    hdu = fits.PrimaryHDU(np.asarray(data))
    hdu.header.update(cards)
    hdu.writeto(path, overwrite=True)
    return path


def write_pair(folder, name="J0100+1300", cards=GRID, suffix=".fits"):
    write_image(folder / f"{name}_e{suffix}", ERROR, cards)
    return write_image(folder / f"{name}_f{suffix}", FLUX, cards)


def write_row(path, columns, units=(), **cards):
    write_fits(path, table({name: values[None] for name, values in columns.items()}, units))
    with fits.open(path, "update") as hdus:
        hdus[0].header.update(cards)
    return path


def assert_clean(forest, good=True):
    np.testing.assert_allclose(forest.wavelength, WAVELENGTH, rtol=1e-12)
    np.testing.assert_allclose([forest.delta, forest.ivar], [DELTA, IVAR * good], atol=1e-12)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_a_pair_is_one_spectrum_however_it_is_given(tmp_path, suffix):
    flux = write_pair(tmp_path, cards=GRID | {"SPECRES": 45000, "OBJECT": "qso [div]"}, suffix=suffix)
    error = tmp_path / f"J0100+1300_e{suffix}"
    for given in ([tmp_path], [flux], [error], [error, flux]):
        assert find_files(given, tally := Tally()) == [flux]
        assert not tally.notes
    assert files_behind(flux) == [flux, error]
    (forest,) = read(tmp_path)
    assert_clean(forest)
    assert (forest.id, forest.resolution_sigma) == (quasar_id("J0100+1300"), pytest.approx(SIGMA_OF_45000))


@pytest.mark.parametrize(
    "cards",
    [
        {"CRVAL1": 3.6 + 10 * STEP, "CD1_1": STEP, "CDELT1": 1.0, "CRPIX1": 11, "CTYPE1": "LINEAR"},
        {"CRVAL1": "3.6", "CDELT1": "4D-6", "DC-FLAG": "1"},
        {"CRVAL1": 10**2.6, "CDELT1": 10**2.6 * STEP * np.log(10), "CTYPE1": "WAVE-LOG", "CUNIT1": "nm"},
    ],
)
def test_other_ways_to_state_the_grid(tmp_path, cards):
    assert_clean(read(write_pair(tmp_path, cards=cards))[0])


def test_a_linear_grid(tmp_path):
    (forest,) = read(write_pair(tmp_path, cards={"CRVAL1": 4000, "CDELT1": 0.05, "DC-FLAG": 0}))
    np.testing.assert_allclose(forest.wavelength, 4000 + 0.05 * np.arange(PIXELS))


def spoiled(content):
    """An unquoted text, a byte outside ASCII, a key in lower case, and no padding after the data."""
    for good, bad in ((b"'a b     '", b"a b \xb0     "), (b"OBSERVER=", b"observer ")):
        assert good in content
        content = content.replace(good, bad)
    return content.rstrip(b"\0")


def test_headers_that_break_the_standard(tmp_path):
    odd = {"SEEING": "a b", "OBSERVER": "x"}
    image = write_pair(tmp_path, cards=GRID | odd)
    row = write_row(tmp_path / "b.fits", {"WAVE": WAVELENGTH, "FLUX": FLUX, "ERR": ERROR}, **odd)
    for file in (image, row):
        file.write_bytes(spoiled(file.read_bytes()))
        assert_clean(read(file)[0])
        file.write_bytes(file.read_bytes()[:-100])
        with pytest.raises(QmleError, match="truncated"):
            read(file)


def test_faulty_images_name_their_cure(tmp_path):
    flux = write_pair(tmp_path)
    error = write_image(tmp_path / "J0100+1300_e.fits", ERROR, GRID | {"CRVAL1": 3.6 + STEP})
    with pytest.raises(QmleError, match="wavelengths differ"):
        read(flux)
    write_image(flux, FLUX, {})
    with pytest.raises(QmleError, match="CRVAL1"):
        read(flux)
    flux.unlink()
    with pytest.raises(QmleError, match=r"its flux, J0100\+1300_f.fits, is missing"):
        read(error)
    with pytest.raises(QmleError, match=r"no errors beside it.*NAME_e"):
        read(error.rename(tmp_path / "alone.fits"))


def test_a_squad_image(tmp_path):
    status = np.where(np.arange(PIXELS) == 5, -8, 1)
    rows = [FLUX, ERROR, 0.9 * ERROR, 300 * CONT, status, *np.ones((4, PIXELS))]
    file = write_image(tmp_path / "J000149-015939.fits", rows, GRID | {"UP_ZEM": 3.023})
    fits.append(file, table({"Wavelength": WAVELENGTH[:3]}).data)
    (forest,) = read(file)
    assert_clean(forest, status == 1)
    assert (forest.z_qso, forest.id) == (3.023, quasar_id("J000149-015939"))


@pytest.mark.parametrize("continuum", [CONT / 2.5, 300 * CONT])
def test_a_squad_table_is_normalised_already(tmp_path, continuum):
    status = np.where(np.arange(PIXELS) == 5, -8, 1)
    columns = {"WAVE": WAVELENGTH, "FLUX": FLUX, "ERR": ERROR, "CONTINUUM": continuum, "STATUS": status}
    assert_clean(read(write_row(tmp_path / "a.fits", columns))[0], status == 1)


@pytest.mark.parametrize(
    ("error", "scale", "cards"),
    [("ERR_FLUX", 1e-16, {}), ("ERR_FLUX", 0.4, {}), ("ERR", 300, {}), ("ERR", 0.4, {"CONTNORM": False})],
)
def test_other_tables_are_divided_by_their_continuum(tmp_path, error, scale, cards):
    continuum = scale * CONT
    columns = {"WAVE": WAVELENGTH / 10, "FLUX": FLUX * continuum, error: ERROR * continuum}
    columns |= {"CONTINUUM": continuum, "FLUX_TELL_CORR": continuum}
    cards = cards | {"OBJECT": "BR J2349-3712", "SPEC_RES": (45000.0, "[nm] Spectral resolution (FWHM)")}
    (forest,) = read(write_row(tmp_path / "a.fits", columns, {"WAVE": "nm"}, **cards))
    assert_clean(forest)
    assert (forest.id, forest.resolution_sigma) == (quasar_id("BR J2349-3712"), pytest.approx(SIGMA_OF_45000))


@pytest.mark.parametrize(
    ("continuum", "message"), [({}, "not divided"), ({"CONTINUUM": 0 * CONT}, "no continuum")]
)
def test_a_spectrum_without_a_continuum(tmp_path, continuum, message):
    columns = {"WAVE": WAVELENGTH, "FLUX": 1e-16 * FLUX, "ERR_FLUX": 1e-16 * ERROR} | continuum
    with pytest.raises(QmleError, match=message):
        read(write_row(tmp_path / "a.fits", columns), input={"mean_flux": "fitted"})


def test_spikes_are_masked_only_beyond_their_noise(tmp_path):
    flux, error = FLUX.copy(), np.full(PIXELS, 0.02)
    flux[:4], error[3] = [3, -1, 1.3, 3], 1
    file = write_text(tmp_path / "a.csv", {"wave": WAVELENGTH, "flux": flux, "error": error})
    (forest,) = read(file, tally := Tally(), input={"flux_limits": [-0.25, 1.25]})
    assert np.flatnonzero(forest.ivar == 0).tolist() == [0, 1]
    assert list(tally.notes.values()) == [2]


CATALOGUES = [
    "name,z_qso,resolving_power\nother,2,100000\nJ0100+1300,2.69,45000\n",
    "My quasars, by name\n\nName;Redshift;R\nj0100+1300;2,69;45000\n",
    '# name z specres\n"PKS 2126-158" 3.2 50000\n"J0100 +1300" 2.69 45000 # PH957\n',
    "KODIAQ\tzem\tFWHM\n \t \tkm/s\n------\t---\t---\nJ0100+1300\t2.690\t6.662055\n",
    "qso,file,zem_Adopt,sigma [km/s]\nPH957,a/J0100+1300b_f.fits,2.69,2.829116\nPH957,other.fits,2.69,9\n",
]


@pytest.mark.parametrize("text", CATALOGUES)
def test_a_catalogue_gives_redshift_and_resolution(tmp_path, text):
    (tmp_path / "quasars.txt").write_bytes(gzip.compress(text.encode("utf-16")))
    (forest,) = read(write_pair(tmp_path, "J0100+1300b"), input={"catalogue": "quasars.txt"})
    assert (forest.z_qso, forest.resolution_sigma) == (2.69, pytest.approx(SIGMA_OF_45000))


def test_a_fits_catalogue_by_id_gives_cards_and_yields_to_the_header(tmp_path):
    ids = np.array([2**62 + 1, 2**62 + 2])
    columns = {"TARGETID": ids, "Z": np.array([2.5, 2.6]), "SURVEY": np.array(["main", "sv3"])}
    write_fits(tmp_path / "quasars.fits", table(columns, EXTNAME="QSO_CAT"))
    spectrum = {"WAVE": WAVELENGTH, "FLUX": FLUX, "ERROR": ERROR}
    hdus = [
        table(spectrum, TARGETID=ids[1]),
        table(spectrum, TARGETID=ids[0], Z=3.0),
        table(spectrum, TARGETID=5),
    ]
    file = write_fits(tmp_path / "a.fits", *hdus)
    forests = read(file, tally := Tally(), input={"catalogue": "quasars.fits"}, splits=[{"by": "survey"}])
    assert [(f.z_qso, f.cards) for f in forests] == [
        (2.6, {"SURVEY": "sv3"}),
        (3, {"SURVEY": "main"}),
        (None, {}),
    ]
    assert {finding.code: count for finding, count in tally.counts.items()} == {
        "catalogue_rows_met": 2,
        "listed_redshift": 1,
        "listed_other": 2,
        "differs_from_catalogue": 1,
        "not_in_catalogue": 1,
    }
    assert read(file, input={"catalogue": "quasars.fits", "catalogue_first": True})[1].z_qso == 2.5


def test_files_of_one_quasar_share_the_id_under_which_its_absorbers_are_listed(tmp_path):
    (folder := tmp_path / "spectra").mkdir()
    write_pair(folder, "J0100+1300_blue")
    write_text(
        folder / "night2.csv", {"wave": WAVELENGTH, "flux": FLUX, "err": ERROR}, "# OBJECT = J0100 +1300\n"
    )
    (tmp_path / "quasars.csv").write_text(CATALOGUES[0])
    assert {f.id for f in read(folder, input={"catalogue": "quasars.csv"})} == {quasar_id("J0100+1300")}
    assert {f.id for f in read(folder, masks={"absorbers": [["j0100+1300", 2.3, 21]]})} == {
        quasar_id("j0100+1300")
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z,survey\n2.69,kodiaq\n", "no column says which quasar"),
        ("name,z\nJ0100+1300,2.69\nJ0100+1300,2.8\n", "line 3 lists the quasar again"),
        ("name,z\nJ0100+1300,high\n", "line 2: Z is 'high'"),
        ("name z\nPKS 2126-158 3.2\n", "line 2: 3 values"),
        ("name,z,fwhm (Å)\nJ0100+1300,2.69,0.1\n", "line 2: MEANRESO is 0.1 Å"),
    ],
)
def test_a_faulty_catalogue_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "quasars.csv").write_text(text, encoding="utf-8")
    with pytest.raises(QmleError, match=message):
        read(write_pair(tmp_path), input={"catalogue": "quasars.csv"}, cuts={"rest_frame": [1050, 1180]})


@pytest.mark.parametrize("name", ["PH957_f.fits", "XShooter_XQ100.fits.gz"])
def test_public_files(shared, name):
    file = shared / "data/high_resolution" / name
    (forest,) = read(file, input={"mean_flux": 1})
    if name.startswith("PH957"):
        flux, error = (fits.getdata(path) for path in files_behind(file))
        first_wavelength, sigma = 10**3.58109715864, None
    else:
        row = fits.getdata(file)[0]
        flux, error = row["FLUX"] / row["CONTINUUM"], row["ERR_FLUX"] / row["CONTINUUM"]
        first_wavelength, sigma = 9817.5134, pytest.approx(24.02, abs=0.01)
    good = forest.ivar > 0
    assert good.mean() > 0.9
    np.testing.assert_allclose(1 + forest.delta[good], flux[good], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(forest.ivar[good] ** -0.5, error[good], rtol=1e-6)
    assert (forest.wavelength[0], forest.resolution_sigma) == (pytest.approx(first_wavelength), sigma)


def write_arms(folder):
    """The two arms of one XQ-100 quasar, each with its own resolving power."""
    columns = {"WAVE": WAVELENGTH, "FLUX": FLUX * CONT, "ERR_FLUX": ERROR * CONT, "CONTINUUM": CONT}
    (folder / "xq100").mkdir()
    for name, power in (("ADP.1.fits", 5400), ("ADP.2.fits", 8900)):
        write_row(folder / "xq100" / name, columns, OBJECT="BR J0006-6208", SPEC_RES=power, CONTNORM=False)
    return folder / "xq100"


@pytest.mark.parametrize("power", [5400, 6900, 8900])
@pytest.mark.parametrize("source", ["catalogue", "fixed"])
def test_one_resolution_for_both_arms_of_x_shooter_warns(tmp_path, power, source):
    (tmp_path / "quasars.csv").write_text(f"name,R\nBR J0006-6208,{power}\n")
    keys = {
        "catalogue": {"input": {"catalogue": "quasars.csv", "catalogue_first": True}},
        "fixed": {"resolution": {"source": "fixed", "resolving_power": power}},
    }
    read(write_arms(tmp_path), tally := Tally(), **keys[source])
    assert "one_resolution_for_arms" in [finding.code for finding in tally.counts]


@pytest.mark.parametrize(
    ("rows", "comes_first", "powers"),
    [
        ("name,R\nBR J0006-6208,5400\n", False, [5400, 8900]),
        ("file,R\nADP.1.fits,7500\nADP.2.fits,12000\n", True, [7500, 12000]),
    ],
)
def test_each_arm_may_have_its_own_resolution(tmp_path, rows, comes_first, powers):
    (tmp_path / "quasars.csv").write_text(rows)
    options = {"catalogue": "quasars.csv", "catalogue_first": comes_first}
    forests = read(write_arms(tmp_path), tally := Tally(), input=options)
    assert [45000 * SIGMA_OF_45000 / forest.resolution_sigma for forest in forests] == pytest.approx(powers)
    assert not tally.doubts


def test_kodiaqs_spectra_of_one_name_are_told_apart_by_their_folders(tmp_path):
    rows = "".join(
        f"J0100+1300\t{run}\tJ0100+1300\t{power}\n" for run, power in (("A_1997", 45000), ("B_2004", 90000))
    )
    (catalogue := tmp_path / "master.tsv").write_text("QSO\tPI_DATE\tSPEC_PREFIX\tSPECRES\n" + rows)
    for run, sigma in (("A_1997", SIGMA_OF_45000), ("B_2004", SIGMA_OF_45000 / 2)):
        (folder := tmp_path / "J0100+1300" / run).mkdir(parents=True)
        (forest,) = read(write_pair(folder), input={"catalogue": catalogue})
        assert forest.resolution_sigma == pytest.approx(sigma)
    with pytest.raises(QmleError, match="line 3 lists the quasar again, with another resolution"):
        read(write_pair(tmp_path), input={"catalogue": catalogue})


def test_a_spectrum_finds_its_row_by_the_position_in_its_header(tmp_path):
    (tmp_path / "quasars.csv").write_text("name,ra,dec,z\nfar,15.01,13,2.1\nPHL 957,15.001,13.001,2.69\n")
    file = write_pair(tmp_path, cards=GRID | {"RA": "01:00:00.0", "DEC": "+13:00:00"})
    (forest,) = read(file, input={"catalogue": "quasars.csv"})
    assert (forest.z_qso, forest.id) == (2.69, quasar_id("PHL 957"))


@pytest.mark.parametrize("words", [("flux", "error"), ("FLUX", "ERROR"), ("Flux", "Error")])
def test_a_pair_may_be_named_flux_and_error(tmp_path, words):
    flux, error = (tmp_path / f"J0100+1300_HIRES_{word}.fits" for word in words)
    write_image(flux, FLUX, GRID)
    with pytest.raises(QmleError, match=re.escape(f"{error.name}, is missing")):
        read(flux)
    write_image(error, ERROR, GRID)
    for given in ([tmp_path], [error], [error, flux]):
        assert find_files(given, Tally()) == [flux]
    assert files_behind(flux) == [flux, error]
    for column, cell in (("NAME", "J0100+1300"), ("FILE", "J0100+1300_HIRES_flux.fits")):
        (tmp_path / "quasars.csv").write_text(f"{column},Z_QSO\n{cell},2.6\n")
        (forest,) = read(error, input={"catalogue": "quasars.csv"})
        assert_clean(forest)
        assert forest.z_qso == 2.6


def test_real_pairs_named_flux_and_error(shared):
    files = find_files([shared / "data/high_redshift"], Tally())
    assert len(files) == 15
    listed = {"catalogue": str(shared / "data/catalogues/high_redshift.csv"), "mean_flux": "measured"}
    (forest,) = read(files[0], input=listed)
    assert (forest.id, forest.z_qso) == (quasar_id("J0011+1446"), 4.94)
    assert forest.wavelength[0] == pytest.approx(10**3.72028049151)
