"""High-resolution mocks, in memory and as astropy reads their files."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from qmle.cli.main import main
from qmle.errors import QmleError
from qmle.mocks.echelle_settings import parse_high_resolution_mocks
from qmle.mocks.echelle_spectra import generate_spectrum
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import C_KMS, redshift, resolution_sigma, spectrograph_window

CLEAN = {"gaps": 0, "bad_pixel_fraction": 0, "dlas": False, "metals": False}


def spectrum_of(number=0, **keys):
    return generate_spectrum(parse_high_resolution_mocks(keys), number)


@pytest.mark.slow
def test_the_forest_has_the_true_power_up_to_the_highest_band():
    count, edges = 100, np.geomspace(0.005, 0.4, 7)
    ratios = []
    for number in range(count):
        spectrum = spectrum_of(number, **CLEAN, noise=1e-9, z_qso_min=3.4, z_qso_max=3.4)
        line, z = spectrum.sight_line, redshift(spectrum.wavelength)
        forest = z < 3.35
        taper = np.hanning(forest.sum())
        delta = spectrum.flux[forest] / mean_flux(z[forest]) - 1
        power = abs(np.fft.rfft(delta * taper)) ** 2 * line.pixel_width / np.sum(taper**2)
        k = 2 * np.pi * np.fft.rfftfreq(len(delta), line.pixel_width)
        power /= spectrograph_window(k, resolution_sigma(line.resolving_power), line.pixel_width) ** 2
        sampled = slice(None, None, len(delta) // 12)
        below = k < edges[-1]
        truth = np.average(flux_power(k[below], z[forest][sampled]), axis=0, weights=taper[sampled] ** 2)
        ratios.append(
            np.histogram(k[below], edges, weights=power[below] / truth)[0] / np.histogram(k, edges)[0]
        )
    assert np.all(abs(np.mean(ratios, axis=0) - 1) < 4 * np.std(ratios, axis=0) / np.sqrt(count))


@pytest.mark.parametrize("source_noise", [False, True])
def test_the_errors_are_those_of_the_noise(source_noise):
    quiet, noisy = spectrum_of(noise=1e-9), spectrum_of(source_noise=source_noise)
    assert 0 < np.mean(~noisy.good) < 0.1
    pulls = (noisy.flux - quiet.flux)[noisy.good] / noisy.error[noisy.good]
    assert abs(pulls.var() - 1) < 4 * np.sqrt(2 / len(pulls))


def test_the_side_band_holds_metals_alone():
    clean, with_metals = spectrum_of(**CLEAN, noise=1e-9), spectrum_of(**CLEAN | {"metals": True}, noise=1e-9)
    side_band = clean.wavelength > 1220 * (1 + clean.sight_line.z_qso)
    assert_allclose(clean.flux[side_band], 1, atol=1e-5)
    assert with_metals.flux[side_band].min() < 0.8
    assert np.all(with_metals.flux < clean.flux + 1e-5)


@pytest.mark.parametrize("keys", [{"pixel_width": [2, 1]}, {"layouts": []}, {"layouts": ["hires"]}])
def test_bad_settings_are_named(keys):
    with pytest.raises(QmleError, match=next(iter(keys))):
        parse_high_resolution_mocks(keys)


def as_astropy_reads(folder, line):
    """Wavelength in Å, normalised flux and error."""
    if line.layout in ("xq100", "squad_table"):
        row = Table.read(folder / f"{line.name}.fits")
        wavelength = row["WAVE"].quantity[0].to_value("Angstrom")
        if line.layout == "squad_table":
            return wavelength, row["FLUX"][0], row["ERR"][0]
        return wavelength, row["FLUX"][0] / row["CONTINUUM"][0], row["ERR_FLUX"][0] / row["CONTINUUM"][0]
    if line.layout == "kodiaq":
        flux, header = fits.getdata(folder / f"{line.name}_f.fits", header=True)
        error = fits.getdata(folder / f"{line.name}_e.fits")
        assert header["SPECRES"] == line.resolving_power
    else:
        (flux, error, *_), header = fits.getdata(folder / f"{line.name}.fits", header=True)
        assert (header["NAXIS2"], header["UP_ZEM"]) == (9, line.z_qso)
    return 10 ** (header["CRVAL1"] + header["CDELT1"] * np.arange(len(flux))), flux, error


def test_the_files_and_catalogues_hold_the_mocks(tmp_path):
    given = "kind: high_resolution\nlayouts: [kodiaq, squad, squad_table, xq100]\ndlas: {per_redshift: 3}\n"
    (tmp_path / "given.yaml").write_text(given)
    command = ["mock", "--output", str(tmp_path / "out"), "--config", str(tmp_path / "given.yaml")]
    assert main([*command, "--count", "5", "--cores", "1"]) == 0
    assert main([*command, "--count", "4", "--cores", "1", "--overwrite"]) == 0
    assert len(list((tmp_path / "out/spectra").iterdir())) == 5

    quasars, absorbers = (Table.read(tmp_path / f"out/{name}.csv") for name in ("quasars", "absorbers"))
    assert len(absorbers) > 0
    for number, row in enumerate(quasars):
        spectrum = spectrum_of(
            number, layouts=["kodiaq", "squad", "squad_table", "xq100"], dlas={"per_redshift": 3}
        )
        line = spectrum.sight_line
        assert tuple(row) == (line.name, line.z_qso, line.resolving_power)
        wavelength, flux, error = as_astropy_reads(tmp_path / "out/spectra", line)
        assert_allclose(wavelength, spectrum.wavelength, rtol=1e-4 / C_KMS)
        assert_allclose(flux, spectrum.flux, atol=1e-6)
        assert np.array_equal(error > 0, spectrum.good)
        for z in absorbers["z_abs"][absorbers["name"] == line.name]:
            assert abs(flux[abs(redshift(wavelength) - z) < 0.002].mean()) < 0.02
