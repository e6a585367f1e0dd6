"""Mocks in the layout of SDSS's spec files."""

import numpy as np
import pytest
from astropy.io import fits

import qmle
from qmle.cli.main import main
from qmle.mocks.sdss_settings import SdssMocks
from qmle.mocks.sdss_spectra import LOGLAM, observe_target
from qmle.paper.against_truth import chi2
from qmle.spectra import reader_findings
from qmle.theory.lognormal import flux_power


def write_mocks(folder, keys, *words):
    (folder / "keys.yaml").write_text(f"{{kind: sdss, {keys}}}")
    command = [
        "mock",
        "--config",
        str(folder / "keys.yaml"),
        "--output",
        str(folder / "mocks"),
        "--cores",
        "1",
    ]
    return main([*command, *words])


def test_two_plates_share_the_quasar_and_not_the_noise():
    mocks = SdssMocks(z_qso_min=3, z_qso_max=3, noise=0.01, bad_pixel_fraction=0)
    first, second = (observe_target(mocks, 0, visit) for visit in (0, 1))
    np.testing.assert_array_equal(first.continuum, second.continuum)
    forest = 10**LOGLAM < 4800
    transmissions = [(each.flux / each.continuum)[forest] for each in (first, second)]
    assert np.corrcoef(transmissions)[0, 1] > 0.95

    unabsorbed = 10**LOGLAM > 5700
    noises = [((each.flux - each.continuum) * np.sqrt(each.ivar))[unabsorbed] for each in (first, second)]
    assert np.all(abs(np.cov(noises) - np.eye(2)) < 4 * np.sqrt(2 / unabsorbed.sum()))


def test_the_estimate_finds_the_stars_the_bad_redshifts_and_the_repeats(tmp_path):
    keys = "count: 20, z_qso_min: 2.6, star_fraction: 0.2, bad_redshift_fraction: 0.3, repeat_fraction: 0.3"
    assert write_mocks(tmp_path, keys) == 0
    rows = [fits.getdata(file, 2)[0] for file in (tmp_path / "mocks/spectra").iterdir()]
    stars = sum(row["CLASS"] == "STAR" for row in rows)
    quasars = {row["THING_ID"] for row in rows if row["CLASS"] == "QSO"}
    assert 0 < stars < len(rows) - len(quasars)
    assert any(row["ZWARNING"] for row in rows)

    result = qmle.estimate(tmp_path / "mocks/spectra", tmp_path / "mocks/settings.yaml", cores=1)
    assert result.sums.tally.skipped == {
        reader_findings.SDSS_NOT_A_QUASAR.what: stars,
        reader_findings.SDSS_REPEATS.what: len(rows) - stars - len(quasars),
    }


def test_only_earlier_mocks_are_replaced(tmp_path):
    assert write_mocks(tmp_path, "count: 3, repeat_fraction: 1") == 0
    assert write_mocks(tmp_path, "count: 1, repeat_fraction: 0", "--overwrite") == 0
    assert len(list((tmp_path / "mocks/spectra").iterdir())) == 1
    (real := tmp_path / "mocks/spectra/spec-4000-55240-0002.fits").write_text("")
    assert write_mocks(tmp_path, "count: 1", "--overwrite") != 0
    assert real.exists()


@pytest.mark.slow
def test_the_true_continua_give_the_true_power(tmp_path):
    """Without the correction to WDISP, P at these redshifts would be 30% too low at 0.02 s/km."""
    keys = "count: 150, z_qso_min: 4.2, z_qso_max: 4.4, noise: 0.01, dlas: false, metals: false"
    assert write_mocks(tmp_path, keys) == 0
    result = qmle.estimate(tmp_path / "mocks/spectra", tmp_path / "mocks/true_continua.yaml", cores=1)
    truth = flux_power(result.bins.k_centres, result.bins.z_centres).ravel()
    used = (result.k > 0.001) & (result.k < 0.023) & (result.error < truth / 2)
    misfit = chi2((result.power - truth)[used], result.covariance[np.ix_(used, used)])
    assert used.sum() > 20
    assert misfit < used.sum() + 4 * np.sqrt(2 * used.sum())
