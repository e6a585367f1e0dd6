"""The fine grid and the spectrograph, by exact calculations where sampling would be too noisy."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from qmle.mocks import field
from qmle.mocks.instrument import FINE_GRIDS, make_sampler, resolution_matrix
from qmle.mocks.random_numbers import Stream, generator, unit_normal
from qmle.theory import lognormal
from qmle.units import resolution_sigma, spectrograph_window


def grid_correlation(layout):
    """ξ_G / σ² of the modes that are drawn, at every lag of the grid."""
    power = 2 * field.mode_amplitudes(layout.period, layout.step).astype(float) ** 2
    power[0] /= 2
    if len(power) == layout.period / 2 + 1:
        power[-1] /= 2
    return np.fft.irfft(power, layout.period) / layout.period / lognormal.variance()


def test_normal_deviates():
    values = unit_normal(generator(0, Stream.NOISE), 1000, 501).astype(float)
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 1e-4
    for a, b in [(values[:, 1:], values[:, :-1]), (values[1:], values[:-1])]:
        for power in (1, 2):
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("count", [50, 64, 65, 513])
def test_inverse_transform(count):
    modes = np.random.default_rng(0).normal(size=(2, count, 2)).astype(np.float32).view(np.complex64)[..., 0]
    assert_allclose(field.inverse_transform(modes, 1024), np.fft.irfft(modes, 1024), atol=1e-7)


def test_flux_is_that_of_the_theory():
    layout, z = field.lay_out(300, 10.0), np.linspace(2, 4, 300)
    gaussian = np.concatenate(list(field.gaussian_chunks(generator(0, Stream.FIELD), layout, 77)))
    flux = np.concatenate(list(field.flux_chunks(generator(0, Stream.FIELD), layout, z, 77)))
    assert flux.shape == (77, 300)
    assert_allclose(flux, lognormal.flux(gaussian, z), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "length", "z"),
    [
        ("desi_lite", 4800, 2.0),
        ("desi_lite", 35000, 2.0),
        ("desi_lite", 35000, 4.2),
        ("validation", 9000, 2.2),
    ],
)
def test_expected_periodogram_matches_the_theory(kind, length, z):
    """The grid's period, step and missing modes, carried exactly through to the pixels."""
    step, period = FINE_GRIDS[kind]
    lite = kind == "desi_lite"
    sigma, width = (resolution_sigma(3200), 30) if lite else (resolution_sigma(71600), 20.8)
    pixels, stride = int(length / width), round(width / step)
    layout = field.lay_out(pixels * stride, step, period)
    rho = grid_correlation(layout)
    assert rho[0] == pytest.approx(1, abs=1e-5)

    xi = np.polynomial.polynomial.polyval(
        rho, np.r_[0, lognormal.mehler_coefficients(np.array([z]))[0, :100]]
    )
    kernel = (
        make_sampler(np.zeros(1), np.array([sigma]), np.array([width]), step).tiles[0, :, 0].astype(float)
    )
    smoothed = np.fft.irfft(np.fft.rfft(xi) * abs(np.fft.rfft(kernel, len(xi))) ** 2, len(xi))
    k = np.linspace(0, np.pi / step, 2**20 + 1 if not lite else 2**17 + 1)
    true = np.fft.irfft(lognormal.flux_power(k, z) * spectrograph_window(k, sigma, width) ** 2) / step

    def periodogram(correlation):
        tapered = correlation[: pixels * stride : stride] * (1 - np.arange(pixels) / pixels)
        modes = 2 * np.fft.rfft(tapered).real - tapered[0]
        lowest_band = 2 * np.pi * np.fft.rfftfreq(pixels, width) < 0.001
        return np.r_[modes[lowest_band].mean(), modes[1:]]

    # A tenth of the smallest error of the full-size studies.
    assert_allclose(periodogram(smoothed), periodogram(true), rtol=3e-4 if lite else 1e-4)


def test_neighbouring_forests_have_uncorrelated_power():
    layout = field.lay_out(3500, 10.0)
    rho, points = grid_correlation(layout), np.arange(0, layout.points, 5)
    lags = np.subtract.outer(points, points)
    modes = np.exp(2j * np.pi * np.outer(np.arange(-5, 6), points) / layout.points)
    own, cross = (modes @ rho[lags + shift] @ modes.conj().T for shift in (0, layout.stride))
    assert np.sum(abs(cross) ** 2) / np.sum(abs(own) ** 2) < 2e-3


def test_sampler_applies_each_pixels_window():
    velocity = 299792.458 * np.log(3700 + 0.8 * np.arange(101))
    width = np.gradient(velocity)
    sigma = np.linspace(0.55, 0.8, 101) * width
    sampler = make_sampler(velocity, sigma, width, 10.0)
    k = np.array([[0], [0.01], [0.05], [0.08]])
    sampled = sampler.sample(np.cos(k * sampler.fine_velocity).astype(np.float32))
    assert_allclose(sampled, spectrograph_window(k, sigma, width) * np.cos(k * velocity), atol=2e-6)


def test_rows_of_the_resolution_matrix_are_the_sampled_line_spread_function():
    sigma = np.linspace(0.55, 0.8, 30)
    stored = resolution_matrix(sigma)
    row = np.array([stored[j, 15 - j + 5] for j in range(10, 21)])
    for k in (0, 1, 3):
        aliased = spectrograph_window(k + 2 * np.pi * np.arange(-3, 4), sigma[15], 1).sum()
        assert row @ np.exp(1j * k * np.arange(-5, 6)) == pytest.approx(aliased, abs=1e-9)
