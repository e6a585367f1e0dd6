"""The pixel enters the window once, whether or not MEANRESO includes it."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import ndtr
from spectrum_files import COLUMNS, DELTA, IVAR, PIXELS, WAVELENGTH, read, table, write_fits

import qmle
from qmle.config.settings_file import read_config
from qmle.mocks.delta_files import quasars_of, write_deltas
from qmle.mocks.delta_settings import parse_survey
from qmle.records.tally import Tally
from qmle.report.summary import summary
from qmle.spectra import reader_findings
from qmle.spectra.reading import read_forests

C_KMS = 299792.458
PIXEL_KMS = C_KMS * 0.8 / WAVELENGTH.mean()
OFFSETS = np.arange(-7, 8)
EVEN = COLUMNS | {"IVAR": np.full(PIXELS, 25.0)}
QSONIC = {"TARGETID": 39633559463398815, "RSNR": 4.5, "SMSCALE": 16.0}
TAKEN_OUT = {reader_findings.PIXEL_TAKEN_OUT: 1}


def gaussian(sigma):
    """A matrix whose whole width is `sigma` pixels."""
    kernel = np.exp(-0.5 * (OFFSETS / sigma) ** 2)
    return np.tile(kernel / kernel.sum(), (PIXELS, 1))


def gaussian_and_pixel(sigma):
    """The matrix of a spectrograph whose own width is `sigma` pixels."""
    return np.tile(ndtr((OFFSETS + 0.5) / sigma) - ndtr((OFFSETS - 0.5) / sigma), (PIXELS, 1))


def without_pixel(sigma):
    return np.sqrt(sigma**2 - 1 / 12)


@pytest.fixture
def sigma_of(tmp_path):
    """Read a table whose MEANRESO is so many of DESI's pixels. Gives σ in such pixels, and the findings."""

    def sigma_of(stated, columns, cards=(), **settings):
        file = tmp_path / "delta.fits"
        file.unlink(missing_ok=True)
        write_fits(file, table(columns, MEANRESO=stated * PIXEL_KMS, **dict(cards)))
        (forest,) = read(file, tally := Tally(), **{"resolution": "header"} | settings)
        return pytest.approx(forest.resolution_sigma / PIXEL_KMS, rel=1e-9), dict(tally.counts)

    return sigma_of


@pytest.mark.parametrize("cards", [{}, QSONIC])
@pytest.mark.parametrize("sigma", [0.45, 0.6, 0.85, 1.5])
def test_the_matrix_shows_which_is_meant(sigma_of, sigma, cards):
    assert sigma_of(sigma, EVEN | {"RESOMAT": gaussian(sigma)}, cards) == (without_pixel(sigma), TAKEN_OUT)
    assert sigma_of(sigma, EVEN | {"RESOMAT": gaussian_and_pixel(sigma)}, cards) == (sigma, {})


def test_bad_rows_and_summed_exposures_do_not_hide_it(sigma_of):
    matrix = 3 * gaussian(0.85)
    matrix[3], matrix[4], matrix[5] = 0, np.nan, -1
    assert sigma_of(0.85, EVEN | {"RESOMAT": matrix}) == (without_pixel(0.85), TAKEN_OUT)


@pytest.mark.parametrize("matrix", [{}, {"RESOMAT": 0 * gaussian(1)}])
@pytest.mark.parametrize("source", ["auto", "header"])
def test_without_a_matrix_the_writer_shows_it(sigma_of, matrix, source):
    def outcome(columns, cards):
        sigma, found = sigma_of(0.85, EVEN | columns | matrix, cards, resolution=source)
        return sigma, set(found) - {reader_findings.ZERO_MATRIX}

    picca = {"DIFF": DELTA, "RESO_PIX": IVAR}
    assert outcome({}, QSONIC) == (without_pixel(0.85), set(TAKEN_OUT))
    assert outcome(picca, {"TARGETID": 7}) == (without_pixel(0.85), set(TAKEN_OUT))
    assert outcome(picca, {"THING_ID": 7}) == (0.85, set())
    assert outcome({}, {"TARGETID": 7}) == (0.85, set())
    assert outcome({}, {"TARGETID": QSONIC["TARGETID"]}) == (0.85, {reader_findings.PIXEL_ASSUMED_OUT})


@pytest.mark.parametrize("source", ["auto", "header", "matrix"])
@pytest.mark.parametrize("cards", [{}, QSONIC])
@pytest.mark.parametrize("merged", [2, 3, 4])
def test_after_rebinning_only_the_native_pixel_is_taken_out(sigma_of, merged, cards, source):
    def rebinned(matrix):
        columns = EVEN | {"RESOMAT": matrix}
        return {name: v.reshape(-1, merged, *v.shape[1:]).mean(axis=1) for name, v in columns.items()}

    assert sigma_of(0.85, rebinned(gaussian(0.85)), cards, resolution=source) == (
        without_pixel(0.85),
        TAKEN_OUT,
    )
    assert sigma_of(0.8, rebinned(gaussian_and_pixel(0.8)), cards, resolution=source) == (0.8, {})


def test_nothing_is_reported_where_the_matrix_is_used(sigma_of):
    columns = EVEN | {"RESOMAT": gaussian(0.85)}
    assert sigma_of(0.85, columns, resolution="auto") == (without_pixel(0.85), {})


@pytest.mark.parametrize("stated", [0.01, 0.28])
def test_a_width_below_the_pixel_alone_warns(sigma_of, stated):
    assert sigma_of(stated, EVEN, QSONIC) == (0, TAKEN_OUT | {reader_findings.NARROWER_THAN_PIXEL: 1})
    assert sigma_of(stated, EVEN | {"RESOMAT": gaussian_and_pixel(stated)}) == (stated, {})


def test_the_setting_overrules_the_file(sigma_of):
    assert sigma_of(0.85, EVEN, input={"meanreso": "with_pixel"}) == (without_pixel(0.85), TAKEN_OUT)
    assert sigma_of(0.85, EVEN, QSONIC, input={"meanreso": "without_pixel"}) == (0.85, {})


def test_a_resolving_power_never_includes_the_pixel(tmp_path):
    (forest,) = read(write_fits(tmp_path / "a.fits", table(SPECRES=2500, **QSONIC)))
    assert forest.resolution_sigma == pytest.approx(C_KMS / 2500 / 2.35482)


def test_a_converted_config_keeps_lyspeq_reading(tmp_path):
    keys = "NumberOfLinearBins 2\nLinearKBinWidth 5E-3\nFirstRedshiftBinCenter 2.2\nRedshiftBinWidth 0.2\n"
    (tmp_path / "run.config").write_text(keys + "NumberOfRedshiftBins 3\nFiducialAmplitude 0.06\n")
    settings, _, notices = read_config(tmp_path / "run.config")
    file = write_fits(tmp_path / "a.fits", table(MEANRESO=50.0, **QSONIC))
    assert [forest.resolution_sigma for forest in read_forests(file, settings, Tally())] == [50]
    assert "input.meanreso" in " ".join(notices)


@pytest.mark.parametrize("resolution_error", [-0.4, 0, 0.4])
@pytest.mark.parametrize("zero_ivar", [True, False])
def test_mocks_keep_their_sigma(tmp_path, resolution_error, zero_ivar):
    masks = {"probability": 0.8, "half_width": 40, "zero_ivar": zero_ivar}
    keys = {"kind": "desi_like", "count": 60, "resolution_error": resolution_error, "masks": masks}
    quasars = list(quasars_of(parse_survey(keys)))
    write_deltas(tmp_path, quasars, per_file=60)
    sigmas = [forest.resolution_sigma for forest in read(tmp_path / "delta-0.fits", resolution="header")]
    np.testing.assert_allclose(sigmas, [forest.resolution_sigma for (forest,) in quasars], rtol=1e-13)


def stated_and_read(folder):
    (file,) = folder.glob("*.fits.gz")
    with fits.open(file) as hdus:
        stated = np.array([hdu.header["MEANRESO"] for hdu in hdus[1:]])
    return stated, read(file, resolution="header")


@pytest.mark.parametrize(
    "folder",
    [
        *(f"desi_tile/{name}" for name in ("qsonic", "qsonic_sideband", "picca", "picca_rebinned")),
        "picca/desi_sv_pk1d",
    ],
)
def test_every_real_desi_forest_loses_one_native_pixel(shared, folder):
    stated, forests = stated_and_read(shared / "data" / folder)
    pixels = np.sqrt(12 * (stated**2 - np.array([forest.resolution_sigma for forest in forests]) ** 2))
    for pixel, forest in zip(pixels, forests, strict=True):
        assert forest.wavelength.min() < C_KMS * 0.8 / pixel < forest.wavelength.max()


@pytest.mark.parametrize("folder", ["boss_pk1d", "boss_pk1d_small"])
def test_real_boss_forests_keep_their_sigma(shared, folder):
    stated, forests = stated_and_read(shared / "data/picca" / folder)
    assert [forest.resolution_sigma for forest in forests] == stated.tolist()


@pytest.mark.parametrize("folder", ["desi_tile/qsonic", "desi_tile/picca", "picca/desi_sv_pk1d"])
def test_header_and_matrix_give_one_power_on_real_desi_forests(shared, folder):
    """A pixel that is counted twice raises the last band by over 7%."""
    keys = {"k_bins": [0, 0.005, 0.01, 0.015, 0.02, 0.025, 0.03], "cuts": {"outlier_sigma": 7}}
    keys["z_bins"] = {"first": 2.6, "width": 1.6, "count": 1}
    header, matrix = (
        qmle.estimate(shared / "data" / folder, keys | {"resolution": source})
        for source in ("header", "matrix")
    )
    np.testing.assert_allclose(header.power.ravel()[:4], matrix.power.ravel()[:4], rtol=0.03)
    assert reader_findings.PIXEL_TAKEN_OUT.what in summary(header)
