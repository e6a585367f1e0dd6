"""Mock and real forests against the results of an independent dense implementation."""

import dense
import numpy as np
import pytest
import yaml
from astropy.io import fits

import qmle
from qmle.cli.main import main

SPECTRA = {
    "desilite": "cases/desilite/spectra.fits",
    "desi_matrix": "cases/desi_matrix/spectra.fits",
    "boss": "data/picca/boss_pk1d",
    "desi_sv": "data/picca/desi_sv_pk1d",
    "lyspeq_test": "data/lyspeq/desilite_seed332298_id0_0_z2.4_lognormal.fits",
}


def check(shared, folder, case, settings, sums_within, theta_within):
    assert (
        main(
            [
                "estimate",
                str(shared / SPECTRA[case]),
                "--config",
                str(settings),
                "--output",
                str(folder),
                "--cores",
                "1",
            ]
        )
        == 0
    )
    expected = np.load(shared / "cases" / case / "expected.npz")
    table, header = fits.getdata(folder / "power.fits", "POWER", header=True)
    fisher, filled = fits.getdata(folder / "power.fits", "FISHER"), np.diag(expected["fisher"]) > 0
    assert header["NSPEC"] == expected["forests"]
    assert dense.fisher_error(fisher, expected["fisher"], (header["NZ"], header["NK"])) < sums_within
    for name in "dbt":
        assert (abs(table[name] - expected[name]) <= sums_within * (expected["b"] + expected["t"])).all()
    assert (abs(table["THETA"] - expected["theta"])[filled] < theta_within * expected["error"][filled]).all()
    assert np.isnan(table["P"][~filled]).all()


@pytest.mark.parametrize("case", SPECTRA)
def test_fast(shared, tmp_path, case):
    check(shared, tmp_path, case, shared / "cases" / case / "settings.yaml", 1e-3, 0.03)


@pytest.mark.parametrize(
    "case", ["lyspeq_test", *(pytest.param(c, marks=pytest.mark.slow) for c in ("boss", "desi_sv"))]
)
def test_exact(shared, tmp_path, case):
    settings = tmp_path / "settings.yaml"
    settings.write_text((shared / "cases" / case / "settings.yaml").read_text() + "fisher: exact\n")
    check(shared, tmp_path / "out", case, settings, 2e-5, 1e-3)


def test_boss_forests_agree_with_piccas_fft(shared):
    """picca's modes, less the pipeline's noise and over its window, are averaged in our bins."""
    keys = yaml.safe_load((shared / "cases/boss/settings.yaml").read_text()) | {"iterations": 5}
    keys["k_bins"] = {"edges": [0, 0.001, 0.004, 0.008, 0.012, 0.016, 0.02, 0.03, 0.04]}
    result = qmle.estimate(shared / SPECTRA["boss"], keys)
    bins, modes = result.bins, [[] for _ in result.k]
    with fits.open(shared / "data/picca/boss_pk1d_fft/Pk1D.fits.gz") as file:
        for hdu in file[1:]:
            z, band = hdu.header["MEANZ"], np.searchsorted(bins.k_edges, hdu.data["K"], "right") - 1
            for n in range(1, 6) if bins.z_range[0] < z < bins.z_range[1] else ():
                row = round(float(bins.z_position(np.array(z))))
                modes[n + 8 * row].append(hdu.data["PK"][band == n].mean())
    compared = [a for a, chunks in enumerate(modes) if len(chunks) >= 5]
    picca = np.array([np.mean(modes[a]) for a in compared])
    error = np.array([np.std(modes[a], ddof=1) / np.sqrt(len(modes[a])) for a in compared])
    pulls = (result.power[compared] - picca) / np.hypot(error, result.error[compared])
    assert len(pulls) >= 15
    assert np.mean(pulls**2) < 1 + 3 * np.sqrt(2 / len(pulls))
