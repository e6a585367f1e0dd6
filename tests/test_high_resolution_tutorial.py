"""The commands of docs/tutorials/high-resolution.md, and the real spectra through its template."""

import numpy as np
import pytest
import yaml
from tutorial_runner import run_commands, run_snippet
from workflow_runner import ROOT

import qmle
from qmle.paper.against_truth import chi2
from qmle.theory.fiducial import fiducial_power
from qmle.theory.lognormal import flux_power, mean_flux


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    output = run_commands("high-resolution", tmp_path)
    assert "pixels masked by masks.absorbers" in output
    assert (tmp_path / "results/high_resolution/mean_flux.png").exists()

    printed = run_snippet("high-resolution", tmp_path)
    assert "true:" in printed
    assert "nan" not in printed

    result = qmle.read_result(tmp_path / "results/high_resolution")
    curve = result.mean_flux
    assert np.all(abs(curve(np.array(curve.z)) - mean_flux(curve.z)) < 3 * np.array(curve.error) + 0.01)
    truth = flux_power(result.bins.k_centres, result.bins.z_centres).ravel()
    used = (result.k > 0.005) & (result.k < 0.1) & (result.best_error < truth / 2)
    misfit = chi2((result.power - truth)[used], result.best_covariance[np.ix_(used, used)])
    assert used.sum() > 20
    assert misfit < used.sum() + 4 * np.sqrt(2 * used.sum())


@pytest.mark.slow
def test_the_template_takes_a_real_spectrum_to_the_power_of_its_fourier_transform(shared, tmp_path):
    """Q0002-422 has no gap in its forest, so the two must agree better than one sight line scatters."""
    file = shared / "data/high_resolution/q0002m422.txt.gz"
    (tmp_path / "quasars.csv").write_text("name,z_qso,resolving_power\nq0002m422,2.767,50000\n")
    settings = yaml.safe_load((ROOT / "config/high_resolution.yaml").read_text(encoding="utf-8"))
    settings = settings["survey"]["settings"]
    settings["input"]["catalogue"] = tmp_path / "quasars.csv"
    settings["input"]["columns"] = {"wavelength": 1, "flux": 2, "error": 3, "continuum": 4}
    # The transform weights every redshift alike, and so must the estimate.
    settings["fiducial"] |= {"A": 0.04, "B": 0, "beta": 0}
    cheap = {"k_bins": [0, 0.01, 0.02, 0.035, 0.06, 0.1, 0.14], "rebin": 10, "noise_smoothing_pixels": 100}
    cheap |= {"z_bins": {"first": 2.45, "width": 0.5, "count": 1}, "masks": {}, "bootstrap": 0}
    result = qmle.estimate(file, settings | cheap)

    wavelength, flux, _, continuum = np.loadtxt(file, unpack=True)
    inside = (wavelength > 1050 * 3.767) & (wavelength < 1180 * 3.767)
    delta = flux[inside] / continuum[inside] / result.mean_flux(wavelength[inside] / 1215.67 - 1) - 1
    k = 2 * np.pi * np.fft.rfftfreq(len(delta), 2.5)
    window = np.exp(-((k * 2.546) ** 2)) * np.sinc(k * 2.5 / (2 * np.pi)) ** 2
    power = abs(np.fft.rfft(delta)) ** 2 * 2.5 / len(delta) / window
    fiducial = fiducial_power(result.settings.fiducial, np.maximum(k, k[1]), np.array([2.45]))[0]
    bands = np.searchsorted(result.bins.k_edges, k) - 1
    # θ is the excess over the fiducial, with each mode weighted by 1 / P².
    theta = [np.average(power - fiducial, weights=(bands == band) / fiducial**2) for band in range(1, 5)]
    assert np.all(abs(result.theta[1:5] - theta) < result.error[1:5])
