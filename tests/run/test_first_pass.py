"""One mean flux, fitted to a whole sample."""

import numpy as np
import pytest
from astropy.io import fits
from spectrum_files import table, write_fits

import qmle
from qmle.cli.main import main
from qmle.run.first_pass import with_sample_fit
from qmle.settings import parse_settings

SETTINGS = {
    "k_bins": [0, 0.005, 0.015, 0.03],
    "z_bins": {"first": 2.4, "width": 0.6, "count": 4},
    "input": {"mean_flux": "fitted"},
    "chunk_length": 10000,
}
Z = np.linspace(2.3, 4.2, 20)


def forest_flux(z):
    """Faucher-Giguère et al. (2008)."""
    return np.exp(-0.001845 * (1 + z) ** 3.924)


def write_sample(path, mean=forest_flux, starts=range(3900, 6100, 300), spoil=lambda flux, wavelength: flux):
    """Flux that swings about its mean, with photon noise that is quoted but not added."""
    hdus = []
    for start in starts:
        wavelength = start + np.arange(400.0)
        flux = mean(wavelength / 1215.67 - 1) * (1 + 0.6 * np.sin(wavelength * 1.1))
        columns = {"WAVE": wavelength, "FLUX": spoil(flux, wavelength), "ERROR": 0.3 * np.sqrt(0.1 + flux)}
        hdus.append(table(columns, TARGETID=start, MEANRESO=40))
    return write_fits(path, *hdus)


def fitted(path, **settings):
    return with_sample_fit(parse_settings(SETTINGS | settings), [path]).input.fitted_mean_flux


@pytest.mark.parametrize("mean", [forest_flux, lambda z: 0.98 + 0 * z], ids=["forest", "side band"])
def test_the_curve_is_found_though_the_noise_follows_the_flux(tmp_path, mean):
    np.testing.assert_allclose(fitted(write_sample(tmp_path / "a.fits", mean))(Z), mean(Z), rtol=0.003)


def test_one_short_forest_has_a_curve(tmp_path):
    curve, z = fitted(write_sample(tmp_path / "a.fits", starts=[4500])), np.array([2.75, 3.0])
    np.testing.assert_allclose(curve(z), forest_flux(z), rtol=0.01)


def test_masked_pixels_and_spikes_do_not_enter(tmp_path):
    def spoil(flux, wavelength):
        return np.select([abs(wavelength - 4400) < 50, wavelength == 5100], [0, 1e4], flux)

    curve = fitted(write_sample(tmp_path / "a.fits", spoil=spoil), masks={"observed": [4350, 4450]})
    np.testing.assert_allclose(curve(Z), forest_flux(Z), rtol=0.004)


def test_delta_is_refused_as_flux(tmp_path):
    with pytest.raises(qmle.QmleError, match="not δ"):
        fitted(write_sample(tmp_path / "a.fits", spoil=lambda flux, _: flux - flux.mean()))


def test_the_result_keeps_and_plots_the_curve_and_its_settings_fit_anew(tmp_path, capsys):
    sample = write_sample(tmp_path / "a.fits")
    (tmp_path / "settings.yaml").write_text(str(SETTINGS))
    arguments = [str(sample), "--config", str(tmp_path / "settings.yaml")]
    assert main(["inspect", *arguments]) == 0
    assert "Warning" not in capsys.readouterr().out
    assert main(["estimate", *arguments, "--output", str(tmp_path), "--cores", "1", "--quiet"]) == 0
    assert (tmp_path / "mean_flux.png").stat().st_size > 0
    result = qmle.read_result(tmp_path)
    assert result.mean_flux == fitted(sample)
    stored = fits.getdata(tmp_path / "power.fits", "MEAN_FLUX")
    np.testing.assert_allclose(stored["FITTED"], forest_flux(stored["Z"]), rtol=0.005)

    given = SETTINGS | {"input": {"mean_flux": {"tau0": 0.001845 * 4.5**3.924, "beta": 3.924}}}
    np.testing.assert_allclose(result.power, qmle.estimate(sample, given).power, rtol=0.01, atol=0.05)
    darker = write_sample(tmp_path / "b.fits", lambda z: forest_flux(z) / 2)
    assert abs(np.mean([forest.delta for forest in qmle.read_spectra(darker, result.settings)])) < 0.01
