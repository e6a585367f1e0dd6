"""SDSS's spec files: their columns, their resolution, what is skipped, and the choice among plates."""

import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits
from spectrum_files import table

import qmle
from qmle.cli.main import main
from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.run.index import read_index, update_index
from qmle.run.plan_file import read_members, read_plan
from qmle.run.planning import BatchSize, plan_run
from qmle.run.ranking import without_worse_spectra
from qmle.sdss_instrument import wdisp_correction
from qmle.spectra import reader_findings as found
from qmle.spectra.finding import find_files
from qmle.spectra.reading import read_forests

PIXELS = 900
LOGLAM = 3.6 + 1e-4 * np.arange(PIXELS)
WAVELENGTH = 10**LOGLAM
WDISP = np.linspace(1.5, 0.9, PIXELS)
PIXEL_KMS = 69.0298
OBJECT = {"Z": 3.0, "CLASS": b"QSO   ", "ZWARNING": 0, "THING_ID": 77, "MJD": 55500, "FIBERID": 250}
OBJECT |= {"PLUG_RA": 112.5, "PLUG_DEC": 40.25}
SETTINGS = {
    "k_bins": [0, 0.005, 0.01, 0.02],
    "z_bins": {"first": 2.6, "width": 0.6, "count": 1},
    "cuts": {"rest_frame": [1050, 1180]},
    "input": {"mean_flux": 1},
}


def write_spec(path, noise=0.1, seed=0, columns=(), more=(), lower=False, **changes):
    """A spec file whose flux is near one. A change to None removes that column of HDU 2."""
    pixels = {
        "FLUX": (1 + noise * np.random.default_rng(seed).standard_normal(PIXELS)).astype("f4"),
        "LOGLAM": LOGLAM.astype("f4"),
        "IVAR": np.full(PIXELS, noise**-2, "f4"),
        "AND_MASK": np.zeros(PIXELS, "i4"),
        "OR_MASK": np.ones(PIXELS, "i4"),
        "WDISP": WDISP.astype("f4"),
        "MODEL": np.full(PIXELS, 9, "f4"),
    } | dict(columns)
    row = {"THETA": np.zeros((1, 10), "f4"), "CLEAN": np.array([True])}
    row |= {name: np.array([value]) for name, value in (OBJECT | changes).items() if value is not None}
    primary = fits.PrimaryHDU()
    primary.header.update({"RA": 111.0, "DEC": 41.0, "NAME": "4000-55500-01"})
    pixels = {name.lower() if lower else name: values for name, values in pixels.items()}
    fits.HDUList([primary, table(pixels), table(row), *more]).writeto(path)
    return path


def read(path, tally=None, input=(), **settings):
    settings = load_settings(SETTINGS | settings | {"input": {"mean_flux": 1, **dict(input)}}, path.parent)
    return list(read_forests(path, settings, tally or Tally()))


def catalogue(folder, rows):
    (folder / "quasars.csv").write_text(f"THING_ID,RA,DEC,Z\n{rows}\n")
    return {"catalogue": "quasars.csv"}


@pytest.mark.parametrize(("name", "lower"), [("spec.fits", False), ("spec.fits.gz", True)])
def test_a_file_needs_no_column_settings(tmp_path, name, lower):
    mask = np.zeros(PIXELS, "i4")
    mask[[300, 301, 302, 303]] = [1 << 25, 1 << 16, 1 << 24, 1 << 10]
    path = write_spec(tmp_path / name, columns={"AND_MASK": mask}, lower=lower)
    (forest,) = read(path, tally := Tally())
    assert (forest.id, forest.z_qso) == (77, 3.0)
    np.testing.assert_allclose(forest.wavelength, WAVELENGTH, rtol=1e-12)
    np.testing.assert_allclose(1 + forest.delta, fits.getdata(path)["flux"], rtol=1e-12)
    assert np.flatnonzero(forest.ivar == 0).tolist() == [300, 301]
    assert tally.counts == {found.MASK_COLUMN: 2, found.SDSS_CORRECTED: 1}


def test_single_exposures_are_not_read_as_spectra(tmp_path):
    exposure = {"flux": WDISP, "loglam": LOGLAM, "ivar": WDISP, "mask": np.zeros(PIXELS), "wdisp": WDISP}
    path = write_spec(
        tmp_path / "spec.fits", more=[table({"LINEZ": WDISP}), table(exposure), table(exposure)]
    )
    assert len(read(path, tally := Tally())) == 1
    assert tally.counts[found.SDSS_EXPOSURES] == 2


@pytest.mark.parametrize(
    ("fiber", "wavelength", "expected"),
    [
        (250, 3742, 1.0),
        (250, 5000, 1.03012),
        (750, 7000, 1.097),
        (500, 7000, 1.02425),
        (1000, 7000, 1.02425),
        (50, 7000, 1.060625),
        (950, 7000, 1.060625),
    ],
)
def test_the_correction_has_the_published_values(fiber, wavelength, expected):
    assert wdisp_correction(np.array([wavelength], float), fiber) == pytest.approx(expected, abs=1e-4)


def test_the_matrix_damps_a_wave_as_the_published_window_does_at_each_pixel(tmp_path):
    (forest,) = read(write_spec(tmp_path / "spec.fits"))
    inside = (WAVELENGTH > 4200) & (WAVELENGTH < 4720)
    sigma = (WDISP * wdisp_correction(WAVELENGTH, 250))[inside]
    matrix = forest.resolution_matrix[inside]
    offsets = np.arange(matrix.shape[1]) - matrix.shape[1] // 2
    for k in (0, 0.01 * PIXEL_KMS, 0.023 * PIXEL_KMS):
        window = np.exp(-0.5 * (k * sigma) ** 2) * np.sinc(k / (2 * np.pi))
        np.testing.assert_allclose(matrix @ np.cos(k * offsets), window, rtol=1e-3)

    (forest,) = read(tmp_path / "spec.fits", resolution="header")
    assert forest.resolution_matrix is None
    assert forest.resolution_sigma == pytest.approx(PIXEL_KMS * sigma.mean(), rel=1e-5)


@pytest.mark.parametrize("changes", [{"MJD": 53000}, {"FIBERID": None}, {"FIBERID": 0}])
def test_only_the_fibres_of_boss_are_corrected(tmp_path, changes):
    (forest,) = read(write_spec(tmp_path / "spec.fits", **changes), tally := Tally(), resolution="header")
    inside = (WAVELENGTH > 4200) & (WAVELENGTH < 4720)
    assert forest.resolution_sigma == pytest.approx(PIXEL_KMS * WDISP[inside].mean(), rel=1e-5)
    assert tally.counts == {found.SDSS_NOT_CORRECTED: 1}


def test_pixels_without_a_wdisp_are_masked(tmp_path):
    wdisp = WDISP.copy()
    wdisp[[400, 401, 402]] = [0, np.nan, 70]
    (forest,) = read(write_spec(tmp_path / "a.fits", columns={"WDISP": wdisp}), tally := Tally())
    assert np.flatnonzero(forest.ivar == 0).tolist() == [400, 401, 402]
    assert tally.counts[found.SDSS_NO_WDISP] == 3
    assert np.isfinite(forest.resolution_matrix).all()

    in_kms = write_spec(tmp_path / "b.fits", columns={"WDISP": PIXEL_KMS * WDISP})
    with pytest.raises(QmleError, match="no resolution"):
        qmle.estimate(in_kms, SETTINGS, cores=1)


@pytest.mark.parametrize(
    ("changes", "reason", "catalogue_saves_it"),
    [
        ({"CLASS": b"STAR", "Z": -1e-4}, found.SDSS_NOT_A_QUASAR, True),
        ({"CLASS": b"GALAXY", "Z": 0.5}, found.SDSS_NOT_A_QUASAR, True),
        ({"ZWARNING": 4, "Z": 4.5}, found.SDSS_BAD_REDSHIFT, True),
        ({"Z": np.nan}, found.SDSS_BAD_REDSHIFT, True),
        ({"Z": None}, found.SDSS_BAD_REDSHIFT, True),
        ({"ZWARNING": 1}, found.SDSS_NO_SPECTRUM, False),
        ({"ZWARNING": 128 + 4}, found.SDSS_NO_SPECTRUM, False),
    ],
)
def test_stars_and_bad_redshifts_are_counted(tmp_path, changes, reason, catalogue_saves_it):
    path = write_spec(tmp_path / "spec.fits", **changes)
    assert read(path, tally := Tally()) == []
    assert tally.counts == {reason: 1}
    forests = read(path, input=catalogue(tmp_path, "77,112.5,40.25,2.9"))
    assert [forest.z_qso for forest in forests] == ([2.9] if catalogue_saves_it else [])


def test_many_outliers_cast_no_doubt_on_a_redshift(tmp_path):
    assert len(read(write_spec(tmp_path / "spec.fits", ZWARNING=16))) == 1


def test_a_catalogue_finds_the_fibre_and_not_the_centre_of_the_plate(tmp_path):
    path = write_spec(tmp_path / "spec.fits", THING_ID=-1)
    listed = catalogue(tmp_path, "5,111.0,41.0,2.5\n6,112.5,40.25,2.9")
    (forest,) = read(path, input=listed | {"catalogue_first": True})
    assert (forest.id, forest.z_qso) == (6, 2.9)


def test_objects_without_a_thing_id_are_told_apart_by_their_positions(tmp_path):
    write_spec(tmp_path / "a.fits", THING_ID=-1)
    write_spec(tmp_path / "b.fits", THING_ID=0, noise=0.2)
    write_spec(tmp_path / "c.fits", THING_ID=-1, PLUG_RA=112.51, noise=0.3)
    best = without_worse_spectra(find_files([tmp_path], Tally()), load_settings(SETTINGS, tmp_path))
    assert [file.name for file in best] == ["a.fits", "c.fits"]


def test_a_column_of_the_object_can_split_the_sample(tmp_path):
    (forest,) = read(write_spec(tmp_path / "spec.fits"), splits=[{"by": "FIBERID", "edges": [500]}])
    assert forest.cards == {"FIBERID": 250}


def test_wrong_files_are_refused_by_name(tmp_path):
    with pytest.raises(QmleError, match=r"coarse\.fits: .*LOGLAM rises by 0\.0003"):
        read(write_spec(tmp_path / "coarse.fits", columns={"LOGLAM": 3 * LOGLAM - 7.2}))
    with pytest.raises(QmleError, match=r"high\.fits: Z is"):
        read(write_spec(tmp_path / "high.fits", Z=55.0))
    content = write_spec(tmp_path / "whole.fits").read_bytes()
    for length in (9000, 2 * 2880, len(content) - 2880, len(content) - 1):
        (tmp_path / "cut.fits").write_bytes(content[:length])
        with pytest.raises(QmleError, match=r"cut\.fits: the FITS file is truncated"):
            read(tmp_path / "cut.fits")


@pytest.fixture
def plates(tmp_path):
    """A folder in which a.fits is the best of three plates, and d.fits and e.fits are equally good."""
    folder = tmp_path / "spectra"
    folder.mkdir()
    write_spec(folder / "a.fits", noise=0.1, seed=1)
    write_spec(folder / "b.fits", noise=0.2, seed=2)
    # This has the least noise, but hardly any pixels.
    write_spec(folder / "c.fits", noise=0.05, seed=3, columns={"AND_MASK": 1 * (np.arange(PIXELS) > 350)})
    write_spec(folder / "d.fits", seed=4, THING_ID=78)
    write_spec(folder / "e.fits", seed=4, THING_ID=78, FIBERID=1)
    write_spec(folder / "f.fits", seed=5, THING_ID=79, CLASS=b"STAR")
    return folder


@pytest.mark.parametrize("input_", [{"continuum": "fitted"}, {"mean_flux": 1}])
def test_a_quasar_is_used_once_whatever_the_order_or_the_cores(plates, input_):
    settings = SETTINGS | {"input": input_}
    alone = qmle.estimate([plates / "a.fits", plates / "e.fits"], settings, cores=1)
    files = sorted(plates.iterdir())
    for order, cores in ((files, 1), (files[::-1], 2)):
        result = qmle.estimate(order, settings, cores=cores)
        np.testing.assert_allclose(result.power, alone.power, rtol=1e-9)
        assert result.settings.input == alone.settings.input
        assert result.sums.tally.skipped == {found.SDSS_REPEATS.what: 3, found.SDSS_NOT_A_QUASAR.what: 1}
    assert len(qmle.read_spectra(plates, settings)) == 2


def test_a_better_plate_takes_the_place_of_one_in_a_finished_batch(plates, tmp_path):
    settings = load_settings(SETTINGS, tmp_path)

    def planned(names):
        read_count = update_index(tmp_path / "index", [plates / name for name in names], settings, 1)
        plan_run(tmp_path / "plan", read_index(tmp_path / "index"), settings, BatchSize(), lambda _: True)
        batches = read_members(tmp_path / "plan", range(len(read_plan(tmp_path / "plan").batches)))
        return read_count, sorted(file for members in batches for file in members.files)

    assert planned(["b.fits", "e.fits"]) == (2, [str(plates / "b.fits"), str(plates / "e.fits")])
    assert planned(["b.fits", "e.fits", "a.fits"]) == (1, [str(plates / "a.fits"), str(plates / "e.fits")])


def test_inspect_counts_what_an_estimate_would(plates, tmp_path, capsys):
    (tmp_path / "settings.yaml").write_text("input: {continuum: fitted}\ncuts: {rest_frame: [1050, 1180]}\n")
    assert main(["inspect", str(plates), "--config", str(tmp_path / "settings.yaml")]) == 0
    total = " ".join(capsys.readouterr().out.partition("Total")[2].split())
    assert "forests 6, of which 2 would be used" in total
    assert f"{found.SDSS_REPEATS.what}: 3" in total
    assert f"{found.SDSS_NOT_A_QUASAR.what}: 1" in total


def test_real_files_give_what_astropy_reads(shared, tmp_path):
    source = shared / "data/sdss/spec-9367-57758-0836.fits"
    with source.open("rb") as plain, gzip.open(tmp_path / "spec.fits.gz", "wb", 1) as packed:
        shutil.copyfileobj(plain, packed)
    (forest,) = read(tmp_path / "spec.fits.gz", input={"mean_flux": "measured"}, z_bins={"first": 2.0})
    pixels, (row,) = fits.getdata(source, 1), fits.getdata(source, 2)
    assert (forest.id, forest.z_qso) == (row["THING_ID"], pytest.approx(row["Z"]))
    good = (pixels["IVAR"] > 0) & (pixels["AND_MASK"] == 0)
    np.testing.assert_array_equal(forest.ivar > 0, good)
    snr = pixels["FLUX"] * np.sqrt(pixels["IVAR"])
    np.testing.assert_allclose(((1 + forest.delta) * np.sqrt(forest.ivar))[good], snr[good], rtol=1e-6)


def test_real_plates_give_one_spectrum_for_each_quasar(shared):
    forests = qmle.read_spectra(shared / "data/sdss", SETTINGS | {"input": {"continuum": "fitted"}})
    assert len(forests) == len({forest.id for forest in forests}) == 45


def test_no_real_spectrum_passes_as_normalised_however_faint(shared):
    """Of the 57 files, 54 have a forest."""
    recognised = 0
    for file in find_files([shared / "data/sdss"], Tally()):
        try:
            read(file, tally := Tally(), z_bins={"first": 2.0}, resolution="header")
        except QmleError as error:
            recognised += "continuum: fitted" in str(error)
        else:
            recognised += tally.counts[found.NOT_NORMALISED]
    assert recognised == 54
