"""A result in other tools' formats, read as those tools read it."""

from dataclasses import replace

import numpy as np
import pytest
import small_survey
from astropy.io import fits
from astropy.table import Table

import qmle
from qmle.report.outputs import write_outputs
from qmle.results.exports import PowerParts, write_desi, write_lym1d


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    result, folder = small_survey.estimate(bootstrap=50), tmp_path_factory.mktemp("out")
    write_outputs(result, folder)
    return result, folder


def test_the_fixed_layout_of_power_fits(written):
    result, folder = written
    table = Table.read(folder / "power.fits", hdu="POWER", mask_invalid=False)
    assert " ".join(table.colnames[:11]) == "Z K K_LOW K_HIGH P_FID THETA P ERROR D B T"
    assert (table["K"].unit, table["P"].unit, table.meta["NSPEC"]) == ("s/km", "km/s", 24)
    np.testing.assert_array_equal(table["Z"], np.repeat(result.bins.z_centres, 7))
    known = np.isfinite(table["P"])
    fisher = fits.getdata(folder / "power.fits", "FISHER")
    assert not fisher[~known].any()
    score = (table["D"] - table["B"] - table["T"])[known]
    np.testing.assert_allclose(2 * fisher[np.ix_(known, known)] @ table["THETA"][known], score, rtol=1e-8)
    np.testing.assert_array_equal(Table.read(folder / "power.ecsv")["P"], table["P"])


def test_lyspeq_text(written):
    result, folder = written
    path = folder / "lyspeq/qmle_it1_quadratic_power_estimate_detailed.txt"
    table = Table.read(path, format="ascii.basic")
    assert " ".join(table.colnames) == "z k1 k2 kc Pfid ThetaP Pest ErrorP d b t Fd Fb Ft"
    assert table.meta["comments"][-2] == "3 7"
    np.testing.assert_allclose(table["Pest"], result.power, rtol=1e-8)
    np.testing.assert_allclose(table["d"] - table["b"] - table["t"], result.theta, rtol=1e-5)
    first, *rows = (folder / "lyspeq/qmle_it1_fisher_matrix.txt").read_text().splitlines()
    assert first == "21 21"
    np.testing.assert_allclose(np.loadtxt(rows), result.fisher, rtol=1e-9)


def test_desi_layout_has_no_systematics_and_no_empty_z_bin(written):
    result, folder = written
    with fits.open(folder / "p1d_qmle_desi.fits") as file:
        assert (
            " ".join(hdu.name for hdu in file[1:])
            == "P1D_BLIND SYSTEMATICS COVARIANCE COVARIANCE_STAT COVARIANCE_SYST"
        )
        table = file[1].data
        assert (
            " ".join(table.names)
            == "Z K1 K2 K PINPUT ThetaP PLYA PRAW PNOISE PFID PSMOOTH E_STAT E_SYST E_PK"
        )
        np.testing.assert_array_equal(table["PLYA"], result.power[:14])
        np.testing.assert_allclose(
            table["PINPUT"] + table["PRAW"] - table["PNOISE"] - table["PFID"], table["PLYA"]
        )
        np.testing.assert_array_equal(
            file["COVARIANCE_STAT"].data[:6, :6], result.bootstrap.covariance[:6, :6]
        )
        assert not file["COVARIANCE_SYST"].data.any()
        assert not table["E_SYST"].any()
        assert file[1].header["BLINDING"] is None
        assert (file[1].header["NZ"], file[1].header["NK"]) == (2, 7)


def test_desi_layout_leaves_out_a_z_bin_that_cup1d_would_fail_on(written, tmp_path):
    result = written[0]
    noisy = np.where(result.z > 2.25, 1e3, 1)
    write_outputs(
        replace(result, bootstrap=None, covariance=result.covariance * np.outer(noisy, noisy)), tmp_path
    )
    table, header = fits.getdata(tmp_path / "p1d_qmle_desi.fits", 1, header=True)
    assert (set(table["Z"]), header["NZOMIT"]) == ({2.2}, 2)


def exported(write, result, folder):
    write(
        result,
        PowerParts(**dict.fromkeys(("raw", "noise", "fiducial", "smooth"), result.p_fid)),
        folder / "p.fits",
    )
    return fits.HDUList.fromstring((folder / "p.fits").read_bytes())


@pytest.mark.parametrize("noisy_band", range(5))
@pytest.mark.parametrize("fault", [1e3, np.nan])
def test_the_bands_that_pass_cup1d_have_no_gap(tmp_path, noisy_band, fault):
    result = small_survey.estimate(k_bins=np.linspace(0.002, 0.017, 6).tolist())
    factor = np.where(np.arange(15) == noisy_band, fault, 1)
    covariance = result.covariance * np.outer(factor, factor)
    file = exported(
        write_desi, replace(result, covariance=covariance, theta=result.theta + 0 * factor), tmp_path
    )
    table, variance = file[1].data, np.diag(file["COVARIANCE_STAT"].data)
    passes = (np.isfinite(table["PLYA"]) & (variance > 0) & (variance < 1e3)).reshape(2, 5)
    kept = np.flatnonzero(passes[0])
    assert (np.diff(kept) == 1).all()
    assert len(kept) == max(noisy_band, 4 - noisy_band) == 4 - file[1].header["NHIDDEN"]
    assert passes[1].all()


def test_the_likelihoods_get_the_label_of_the_blinding(written, tmp_path):
    result = replace(written[0], sums=replace(written[0].sums, blinded=True, blinding="desi_y3"))
    for write in (write_desi, write_lym1d):
        assert exported(write, result, tmp_path)["P1D_BLIND"].header["BLINDING"] == "desi_y3"


def test_lym1d_gets_an_open_result_under_another_name_and_without_empty_bins(written, tmp_path):
    result = written[0]
    file = exported(write_lym1d, result, tmp_path)
    assert "P1D_BLIND" not in file
    np.testing.assert_array_equal(file["P1D"].data["PLYA"], result.power[np.isfinite(result.power)])
    assert np.linalg.eigvalsh(file["COVARIANCE_STAT"].data + file["COVARIANCE_SYST"].data).min() > 0


def test_blinding_reaches_every_format(tmp_path):
    write_outputs(qmle.estimate(small_survey.forests(blinded=True), small_survey.KEYS), tmp_path)
    assert fits.getheader(tmp_path / "power.fits", "POWER")["BLINDED"]
    assert fits.getheader(tmp_path / "p1d_qmle_desi.fits", 1)["BLINDING"] == "blinded"
    assert Table.read(tmp_path / "power.ecsv").meta["blinded"]
    for path in (tmp_path / "summary.txt", *tmp_path.glob("lyspeq/*detailed.txt")):
        assert "BLINDED" in path.read_text()
