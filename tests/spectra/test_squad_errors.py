"""UVES SQUAD's errors are raised where its exposures scatter more than they allow."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import median_filter
from spectrum_files import read, table, write_fits

import qmle
from qmle.records.tally import Tally
from qmle.report.summary import summary
from qmle.spectra import reader_findings

PIXELS = 600
ONES = np.ones(PIXELS)
GRID = {"CRVAL1": 3.6, "CDELT1": 1e-5, "CRPIX1": 1, "DC-FLAG": 1, "CTYPE1": "LOGLIN", "SPEC_RES": 45000}
COLUMNS = {"WAVE": 10 ** (3.6 + 1e-5 * np.arange(PIXELS)), "FLUX": 0.8 * ONES, "ERR": 0.08 * ONES}
COLUMNS |= {"CONTINUUM": 300 * ONES, "STATUS": ONES}
EXPOSURES = np.random.default_rng(0).integers(2, 9, PIXELS)
# The errors are too small by a factor of 1.4 in the first third.
CHI2 = np.random.default_rng(1).chisquare(EXPOSURES - 1) * np.where(np.arange(PIXELS) < 200, 2, 1)
FACTOR = np.maximum(median_filter(CHI2 / (EXPOSURES - 1), 5, mode="reflect"), 1)


def write_image(path, chi2, exposures):
    before_clipping = (exposures + 1, 9 * chi2)
    rows = [COLUMNS[name] for name in ("FLUX", "ERR", "ERR", "CONTINUUM", "STATUS")]
    rows += [before_clipping[0], exposures, before_clipping[1], chi2]
    fits.writeto(path, np.array(rows), fits.Header(GRID))
    return path


def write_row(path, columns):
    return write_fits(path, table({name: values[None] for name, values in columns.items()}, SPEC_RES=45000))


def write_table(path, chi2, exposures):
    return write_row(path, COLUMNS | {"NPACLIP": exposures, "CHACLIP": chi2})


def factor_and_findings(file, **options):
    (forest,) = read(file, tally := Tally(), input={"mean_flux": 0.8, **options})
    return pytest.approx(100 / forest.ivar, rel=1e-12), dict(tally.counts)


@pytest.mark.parametrize("write", [write_image, write_table])
def test_the_variance_is_raised_by_the_median_reduced_chi2(tmp_path, write):
    file = write(tmp_path / "a.fits", CHI2, EXPOSURES)
    found = {reader_findings.SQUAD_CORRECTED: 1, reader_findings.SQUAD_PIXELS_RAISED: (FACTOR > 1).sum()}
    assert factor_and_findings(file) == (FACTOR, found)
    assert factor_and_findings(file, squad_chi2="ignored") == (
        ONES,
        {reader_findings.SQUAD_CORRECTION_OFF: 1},
    )


def test_pixels_without_a_chi2_keep_their_error(tmp_path):
    chi2, exposures = 4.0 * ONES, 3 * ONES
    exposures[:10], exposures[10:20], chi2[20:30], chi2[30:40] = 0, 1, np.nan, np.inf
    factor, _ = factor_and_findings(write_table(tmp_path / "a.fits", chi2, exposures))
    assert factor == np.where(np.arange(PIXELS) < 40, 1, 2)


def test_a_chi2_that_is_reduced_already_warns_until_the_settings_say_so(tmp_path):
    file = write_image(tmp_path / "a.fits", CHI2 / (EXPOSURES - 1), EXPOSURES)
    assert reader_findings.SQUAD_CHI2_LOOKS_REDUCED in factor_and_findings(file)[1]
    factor, found = factor_and_findings(file, squad_chi2="reduced")
    assert factor == FACTOR
    assert reader_findings.SQUAD_CHI2_LOOKS_REDUCED not in found


def test_a_file_without_the_columns_says_so(tmp_path):
    for file in (
        write_row(tmp_path / "a.fits", COLUMNS),
        write_row(tmp_path / "b.fits", COLUMNS | {"CHACLIP": CHI2}),
        write_image(tmp_path / "c.fits", 0 * ONES, ONES),
    ):
        assert factor_and_findings(file) == (ONES, {reader_findings.SQUAD_NOT_CORRECTED: 1})


def test_the_summary_shows_the_correction(tmp_path):
    keys = {"k_bins": [0, 0.02, 0.05], "z_bins": {"first": 2.3, "width": 0.2, "count": 1}}
    result = qmle.estimate(
        write_image(tmp_path / "a.fits", CHI2, EXPOSURES), keys | {"input": {"mean_flux": 0.8}}
    )
    assert reader_findings.SQUAD_CORRECTED.what in summary(result)
