"""Mock spectra against the theory. Every tolerance is a number of standard errors of the sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import redshift, spectrograph_window, velocity


def stacks_of(z_qso=2.6, **mapping):
    survey = parse_survey({"z_qso_min": z_qso, "z_qso_max": z_qso, **mapping})
    return [stack for block in blocks(survey) for stack in generate(survey, block)]


def deltas_of(stacks):
    return np.concatenate([stack.deltas for stack in stacks]).astype(float)


def sigma_pixels(stack):
    """The Gaussian σ, from the share of the light that the matrix keeps in its central pixel."""
    return 0.5 / ndtri((1 + stack.resolution_matrix[:, 5]) / 2)


def assert_mean(samples, expected):
    """The mean of each column is within 4.5 standard errors."""
    pulls = (samples.mean(axis=0) - expected) / samples.std(axis=0) * np.sqrt(len(samples))
    assert abs(pulls).max() < 4.5


def expected_covariance(stack, sigma, evolve):
    """The paper's S + N, with each pair's own redshift, pixel width and resolution σ."""
    v, z = velocity(stack.wavelength), redshift(stack.wavelength)
    width = np.gradient(v)
    k = np.linspace(0, np.pi / 2, 2**17 + 1)
    nodes = np.linspace(0, len(v) - 1, 17).astype(int)
    covariance = np.diag(1 / stack.ivar)
    lags, middle = abs(np.subtract.outer(v, v)), np.add.outer(np.arange(len(v)), np.arange(len(v))) / 2
    for node, unit in zip(nodes, np.eye(len(nodes)), strict=True):
        power = flux_power(k, z[node] if evolve else np.sqrt((1 + z[0]) * (1 + z[-1])) - 1)
        xi = np.fft.irfft(power * spectrograph_window(k, sigma[node], width[node]) ** 2, 2**19)
        covariance += np.interp(middle, nodes, unit) * np.interp(lags, np.arange(len(xi)), xi)
    return covariance


@pytest.mark.parametrize(
    "mapping",
    [
        {"count": 6000, "z_qso": 2.25},
        {"count": 3000, "z_qso": 4.2},
        {"count": 1500, "kind": "validation", "redshifts": [2.4]},
        {"count": 500, "kind": "validation", "redshifts": [2.8], "evolve": False},
        {"count": 6000, "kind": "desi_like", "geometries": 1, "masks": None},
    ],
)
def test_mean_flux_and_power(mapping):
    stacks = stacks_of(noise=0.01, **mapping)
    stack, deltas = stacks[0], deltas_of(stacks)
    assert_mean(np.stack([part.mean(axis=1) for part in np.array_split(deltas, 4, axis=1)], axis=1), 0)
    assert_mean(deltas[:, [0, -1]], 0)

    sigma = np.full(len(stack.ivar), stack.resolution_sigma)
    if stack.resolution_matrix is not None:
        sigma = sigma_pixels(stack) * np.gradient(velocity(stack.wavelength))
    covariance = expected_covariance(stack, sigma, mapping.get("evolve", True))
    assert_mean(deltas[:, [0, -1]] ** 2, covariance[[0, -1], [0, -1]])

    expected = np.diag(np.fft.fft(np.fft.rfft(covariance, axis=0).conj(), axis=1)).real
    bands = np.unique(np.geomspace(1, len(expected), 16).astype(int))[:-1] - 1
    assert_mean(np.add.reduceat(abs(np.fft.rfft(deltas)) ** 2 / expected - 1, bands, axis=1), 0)


@pytest.mark.parametrize("mapping", [{}, {"kind": "desi_like", "geometries": 1, "masks": None}])
def test_noise_is_as_reported(mapping):
    [noisy], [quiet] = stacks_of(count=300, **mapping), stacks_of(count=300, noise=1e-9, **mapping)
    pulls = (noisy.deltas - quiet.deltas) * np.sqrt(noisy.ivar)
    assert_mean(pulls.reshape(-1, 1) ** 2, 1)
    if not mapping:
        assert_allclose(noisy.ivar, (mean_flux(redshift(noisy.wavelength)) / 0.7) ** 2)


def test_seed_decides_the_spectra():
    first, again, other = (deltas_of(stacks_of(count=5, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.any(first == other)


@pytest.mark.parametrize("mapping", [{"count": 100}, {"count": 8, "varied": True}])
def test_masks_change_only_their_pixels(mapping):
    clean = deltas_of(stacks_of(masks=None, **mapping))
    masked = stacks_of(masks={"probability": 0.5}, **mapping)
    unreported = stacks_of(masks={"probability": 0.5, "zero_ivar": False}, **mapping)
    good = np.concatenate([np.tile(stack.ivar > 0, (len(stack), 1)) for stack in masked])
    assert 0 < good.all(axis=1).sum() < len(good)
    assert np.array_equal(deltas_of(masked), clean * good)
    assert np.array_equal(deltas_of(unreported), clean * good)
    assert all(stack.ivar.all() for stack in unreported)
    widths = [np.ptp(stack.wavelength[stack.ivar == 0]) for stack in masked if not stack.ivar.all()]
    assert 24.1 < max(widths) <= 25


def test_continuum_errors_are_lines_in_log_wavelength():
    [clean], [tilted] = stacks_of(count=500), stacks_of(count=500, continuum={"slope_sigma": 0.2})
    error = tilted.deltas - clean.deltas
    amplitude, slope = error[:, :1], error[:, -1:] - error[:, :1]
    assert_allclose(error, amplitude + slope * np.linspace(0, 1, error.shape[1]), atol=3e-6)
    assert_mean(np.c_[amplitude**2, slope**2, amplitude * slope], [0.01, 0.04, 0])


def test_misstated_noise_and_resolution_leave_the_spectra_alone():
    [true] = stacks_of(kind="desi_like", count=1)
    [wrong] = stacks_of(kind="desi_like", count=1, noise_error=0.01, resolution_error=0.02)
    assert np.array_equal(true.deltas, wrong.deltas)
    assert_allclose(wrong.ivar * 1.01**2, true.ivar)
    assert wrong.resolution_sigma == pytest.approx(1.02 * true.resolution_sigma)
    assert_allclose(sigma_pixels(wrong)[5:-5] / sigma_pixels(true)[5:-5], 1.02)


@pytest.mark.parametrize(
    ("keys", "released"),
    [
        ({"count": 50, "redshift_step": 1, "masks": {}, "continuum": {}}, [-0.2597, 1.7264, -0.7298]),
        ({"kind": "desi_like", "count": 3}, [0.8474, -0.9658, 0.247]),
        ({"kind": "desi_like", "count": 6, "geometries": 2}, [1.2846, -0.1012, -0.2151]),
        ({"kind": "validation", "count": 2, "redshifts": [2.2]}, [-1.5789, -0.8488, -0.2265]),
    ],
)
def test_a_seed_gives_the_spectra_that_it_gave_in_the_first_release(keys, released):
    """The last forest comes after every other draw. Processors differ in the last digits."""
    survey = parse_survey(keys | {"seed": 5})
    *_, last = generate(survey, blocks(survey)[-1])
    np.testing.assert_allclose(last.deltas[-1, [10, 200, 400]], released, atol=2e-4)
