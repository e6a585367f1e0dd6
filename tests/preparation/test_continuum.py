"""The fitted continuum, against spectra whose continuum is known."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from quasar_flux import SETTINGS, quasars, template, write_quasars
from scipy.interpolate import BSpline
from scipy.optimize import least_squares
from spectrum_files import table, write_fits, write_forests

import qmle
from qmle.cli.main import main
from qmle.preparation.template_fit import BinnedForest, binned_forests, fit_template, rest_cells
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.run import first_pass
from qmle.settings import parse_settings
from qmle.spectra.reading import read_forests
from qmle.theory.absorbers import LYMAN_ALPHA

# The wave in δ leaves up to 0.3 × 2 / (0.8 × 500 pixels) in a forest's mean, and four times that at the ends
# of its line. The spline misses the template by less than the rest.
TOLERANCE = 0.01


def assert_true_delta(forests, sample):
    for forest, quasar in zip(forests, sample, strict=True):
        used = forest.ivar > 0
        assert used.sum() > 200
        np.testing.assert_allclose(1 + forest.delta[used], 1 + quasar.delta[used], rtol=TOLERANCE)
        expected = quasar.error / quasar.continuum / quasar.mean_flux
        np.testing.assert_allclose(forest.ivar[used] ** -0.5, expected[used], rtol=TOLERANCE)


@pytest.mark.parametrize("unit", [1e-17, 1.0, 1e12])
@pytest.mark.parametrize("rest_frame", [[1050, 1180], [1268, 1380]], ids=["forest", "side band"])
def test_delta_and_its_noise_are_found_in_any_unit_though_the_noise_follows_the_flux(
    tmp_path, unit, rest_frame
):
    sample = quasars()
    path = write_quasars(tmp_path / "a.fits", [quasar.times(unit) for quasar in sample])
    bins = {"first": 3, "width": 2, "count": 2}
    forests = qmle.read_spectra(path, SETTINGS | {"cuts": {"rest_frame": rest_frame}, "z_bins": bins})
    assert_true_delta(forests, sample)


def test_the_alternating_fits_find_the_minimum_of_a_joint_fit(tmp_path):
    rng = np.random.default_rng(1)
    sample = [replace(q, flux=q.flux * rng.normal(1, 0.3, len(q.flux))) for q in quasars(6)]
    settings = parse_settings(SETTINGS)
    path = write_quasars(tmp_path / "a.fits", sample)
    binned = list(binned_forests(read_forests(path, settings, Tally()), settings))
    rest = rest_cells(settings)
    flux, weight = (np.array([getattr(forest, name) for forest in binned]) for name in ("flux", "weight"))
    position, x = 7 * np.log(rest / 1050) / np.log(1180 / 1050), np.linspace(-1, 1, len(rest))

    def model(values):
        a, b = values[10:].reshape(2, -1, 1)
        return BSpline(np.arange(-3.0, 11), values[:10], 3)(position) * (a + (b - b.mean()) * x)

    best = least_squares(
        lambda v: (np.sqrt(weight) * (flux - model(v))).ravel(), np.r_[np.ones(16), np.zeros(6)]
    )
    shape = fit_template(binned, rest)(rest)
    lines = [np.polyfit(x, f / shape, 1, w=np.sqrt(w) * shape) for f, w in zip(flux, weight, strict=True)]
    ours = np.array([np.polyval(line, x) for line in lines]) * shape
    assert abs(np.sum(weight * (flux - ours) ** 2) - 2 * best.cost) < 0.1
    np.testing.assert_allclose(ours, model(best.x), atol=0.005)


def test_masked_pixels_spikes_and_damping_wings_do_not_move_the_continuum(tmp_path):
    sample = quasars()
    spoilt, dlas = [], []
    for quasar in sample:
        z_dla = (1 + quasar.z) * (1070 + 7 * quasar.id) / 1215.67 - 1
        dlas.append([quasar.id, z_dla, 20.6])
        flux = quasar.flux * np.exp(-LYMAN_ALPHA.wing_depth(quasar.wavelength, z_dla, 20.6))
        flux[abs(quasar.wavelength - 4510) < 10] *= 3
        flux[500] *= 1e4
        spoilt.append(replace(quasar, flux=flux))
    settings = SETTINGS | {"masks": {"observed": [4499, 4521], "absorbers": dlas}}
    forests = qmle.read_spectra(write_quasars(tmp_path / "a.fits", spoilt), settings)
    # The masks' edges leave more of the wave in the mean.
    for forest, quasar, seen in zip(forests, sample, spoilt, strict=True):
        used = (forest.ivar > 0) & (seen.flux > 0.01 * quasar.flux)
        fitted = seen.flux[used] / (1 + forest.delta[used])
        np.testing.assert_allclose(fitted, (quasar.continuum * quasar.mean_flux)[used], rtol=2 * TOLERANCE)


@pytest.mark.parametrize("changes", [{}, {"rebin": 140, "chunks": 2}], ids=["plain", "rebinned"])
def test_files_give_the_power_and_the_splits_of_their_true_delta(tmp_path, changes):
    sample = [replace(q, error=q.error * (1 + q.id % 2 * 3)) for q in quasars()]
    settings = SETTINGS | changes | {"splits": [{"by": "snr", "edges": [8]}]}
    path = write_quasars(tmp_path / "a.fits", sample)
    fitted = qmle.estimate(path, settings)
    true_forests = [
        qmle.Forest(
            wavelength=q.wavelength,
            delta=q.delta,
            ivar=(q.continuum * q.mean_flux / q.error) ** 2,
            z_qso=q.z,
            id=q.id,
            resolution_sigma=30,
        )
        for q in sample
    ]
    true = qmle.estimate(true_forests, settings | {"input": {}})
    np.testing.assert_allclose(fitted.sums.d.sum(), true.sums.d.sum(), rtol=TOLERANCE)
    assert np.nanmax(abs(fitted.power - true.power) / true.error) < 0.2
    assert [group.forests for group in fitted.splits[0].groups] == [6, 6]
    again = qmle.estimate(qmle.read_spectra(path, settings), fitted.settings)
    np.testing.assert_allclose(again.power, fitted.power, rtol=1e-4, atol=1e-3)
    assert again.continuum is None


def test_a_fit_that_fails_is_counted_with_its_reason(tmp_path):
    sample = quasars()
    dark = replace(sample[0], flux=0.1 * sample[0].error * sample[0].delta)
    half_dark = replace(sample[1], flux=sample[1].flux * np.where(np.arange(1250) < 300, 0.01, 1))
    result = qmle.estimate(write_quasars(tmp_path / "a.fits", [dark, half_dark, *sample[2:]]), SETTINGS)
    assert result.forests == 10
    assert result.sums.tally.skipped == {reason.sentence: 1 for reason in findings.FAILED_FITS}
    assert any("No continuum could be fitted to 2 forests" in warning for warning in result.warnings)
    with pytest.raises(qmle.QmleError, match="not 5σ above zero"):
        qmle.estimate(write_quasars(tmp_path / "b.fits", [dark]), SETTINGS)


def test_a_large_sample_is_read_only_in_part_and_alike_in_any_order_and_on_any_cores(tmp_path, monkeypatch):
    files = [write_quasars(tmp_path / f"{quasar.id}.fits", [quasar]) for quasar in quasars()]
    monkeypatch.setattr(first_pass, "MOST_FORESTS", 5)
    read = []
    monkeypatch.setattr(first_pass, "read_forests", lambda *given: read.append(1) or read_forests(*given))
    fitted = first_pass.with_sample_fit(parse_settings(SETTINGS), files)
    assert len(read) == fitted.input.continuum.forests == 5
    assert first_pass.with_sample_fit(fitted, files[::-1], cores=2) == fitted


def test_the_first_pass_needs_no_more_memory_for_a_larger_sample(tmp_path, monkeypatch):
    """The reader yields forests without end, so the pass must stop by itself within one file."""
    settings = parse_settings(SETTINGS)
    path = write_quasars(tmp_path / "a.fits", quasars(1))
    (forest,) = read_forests(path, settings, Tally())
    ids = itertools.count(1)
    monkeypatch.setattr(first_pass, "read_forests", lambda *_: (replace(forest, id=id_) for id_ in ids))
    monkeypatch.setattr(first_pass, "MOST_FORESTS", 30)
    assert first_pass.with_sample_fit(settings, [path] * 3).input.continuum.forests == 30
    assert next(ids) == 31


@pytest.mark.parametrize(("count", "follows"), [(50, False), (800, True)])
def test_only_a_large_sample_gets_a_template_that_follows_a_narrow_line(count, follows):
    rest = rest_cells(parse_settings(SETTINGS))
    shape = 1 + 0.1 * np.exp(-0.5 * ((rest - 1122) / 4) ** 2)
    forest = BinnedForest(SimpleNamespace(id=1), 3.0, shape, np.ones(len(rest)))
    misfit = abs(fit_template([forest] * count, rest)(rest) * shape.mean() - shape).max()
    assert (misfit < 0.005) == follows


def test_each_exposure_gets_its_own_line(tmp_path):
    sample, rng = quasars(), np.random.default_rng(0)
    fitted, true = [], []
    for night, throughput in ((1, 1.0), (2, 0.4)):
        for quasar in sample:
            noise = rng.normal(0, 0.01, len(quasar.flux))
            cards = {"TARGETID": quasar.id, "Z_QSO": quasar.z, "MEANRESO": 30, "EXPID": night, "NIGHT": night}
            expected = quasar.continuum * quasar.mean_flux
            flux = {"FLUX": throughput * (quasar.flux + noise * expected), "ERROR": throughput * quasar.error}
            delta = {"DELTA": quasar.delta + noise, "ERROR": quasar.error / expected}
            fitted.append(table({"WAVE": quasar.wavelength} | flux, **cards))
            true.append(table({"WAVE": quasar.wavelength} | delta, **cards))
    settings = SETTINGS | {"cross_exposure": {"differ_in": ["night"]}, "bootstrap": 20}
    found = qmle.estimate(write_fits(tmp_path / "flux.fits", *fitted), settings)
    expected = qmle.estimate(write_fits(tmp_path / "delta.fits", *true), settings | {"input": {}})
    assert found.forests == expected.forests == 12
    np.testing.assert_allclose(found.sums.d.sum(), expected.sums.d.sum(), rtol=TOLERANCE)


def test_the_result_keeps_and_plots_the_template(tmp_path, capsys):
    sample = quasars()
    path = write_quasars(tmp_path / "a.fits", [*sample, sample[0]])
    (tmp_path / "settings.yaml").write_text(str(SETTINGS))
    arguments = [str(path), "--config", str(tmp_path / "settings.yaml")]
    assert main(["inspect", *arguments]) == 0
    assert "13, of which 12 would be used" in capsys.readouterr().out
    assert main(["estimate", *arguments, "--output", str(tmp_path), "--cores", "1", "--quiet"]) == 0
    line = (
        "input.continuum: a template of 12 forests from 1050 to 1180 Å, applied to 12 forests, 0 fits failed"
    )
    assert line in capsys.readouterr().out
    assert (tmp_path / "continuum.png").stat().st_size > 0
    stored = fits.getdata(tmp_path / "power.fits", "CONTINUUM")
    rest = stored["REST_WAVELENGTH"]
    np.testing.assert_array_equal(stored["TEMPLATE"], qmle.read_result(tmp_path).continuum(rest))
    # The quasars' slopes scatter by 0.03 at the ends, and the template takes their mean.
    expected = template(rest) / template(rest).mean()
    np.testing.assert_allclose(stored["TEMPLATE"], expected, rtol=TOLERANCE + 3 * 0.03 / np.sqrt(12))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cuts": {}}, "needs `cuts.rest_frame`"),
        ({"input": {"continuum": "CONT"}}, "goes in `columns.continuum`"),
        ({"input": {"continuum": "fitted", "mean_flux": 0.8}}, "remove either it or `mean_flux`"),
        ({}, "it holds δ, but `input.continuum` is set"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, changes, message):
    with pytest.raises(qmle.QmleError, match=message):
        qmle.read_spectra(write_forests(tmp_path / "a.fits", 1), SETTINGS | changes)
