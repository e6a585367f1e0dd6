"""The log-normal theory against reference values and against plain quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.integrate import quad

from qmle.theory import lognormal

Z = 2 + 0.2 * np.arange(12)
MEAN_FLUX = "0.85421 0.81823 0.77625 0.72820 0.67437 0.61539 0.55231 0.48652 0.41975 0.35390 0.29090 0.23256"
POWER = "10.228 13.426 17.539 22.793 29.456 37.846 48.347 61.424 77.645 97.718 122.536 153.245"


def test_reference_values():
    assert lognormal.variance() == pytest.approx(0.00657424, abs=5e-9)
    assert_allclose(lognormal.mean_flux(Z), np.array(MEAN_FLUX.split(), float), atol=5e-6)
    assert_allclose(lognormal.flux_power(0.0025, Z), np.array(POWER.split(), float), atol=5e-4, rtol=1e-5)


def test_saddle_point_is_within_four_percent():
    ratio = lognormal.saddle_point_mean_flux(Z) / lognormal.mean_flux(Z)
    assert ratio[0] == pytest.approx(1.036, abs=5e-4)
    assert np.all(abs(ratio - 1) < 0.04)


@pytest.mark.parametrize("z", [1.5, 3.0, 6.0])
def test_mean_flux_against_adaptive_quadrature(z):
    sigma = np.sqrt(lognormal.variance())
    total, _ = quad(lambda u: np.exp(-u * u / 2) * lognormal.flux(sigma * u, z), -10, 10, epsabs=0)
    assert lognormal.mean_flux(z) == pytest.approx(total / np.sqrt(2 * np.pi), rel=1e-7)


def flux_correlation(rho, z):
    """The paper's two-dimensional Gauss-Hermite quadrature, through the Cholesky factor."""
    y, weights = np.polynomial.hermite.hermgauss(120)
    scale = np.sqrt(2 * lognormal.variance())
    first = weights * lognormal.flux(scale * y, z)
    products = [
        first @ lognormal.flux(scale * (r * y[:, None] + np.sqrt(1 - r * r) * y), z) @ weights for r in rho
    ]
    return np.array(products) / first.sum() ** 2 - 1


@pytest.mark.parametrize("z", [1.5, 2.4, 4.2, 6.0])
def test_power_against_the_double_integral_and_plain_transforms(z):
    points, step = 2**18, 1.0
    k = np.pi / step * np.arange(points + 1) / points
    rho = dct(np.r_[0, lognormal.gaussian_power(k[1:])], type=1)
    xi = np.polynomial.Chebyshev.interpolate(flux_correlation, 40, domain=(-0.1, 1), args=(z,))(rho / rho[0])
    power = step * dct(xi - xi[-1], type=1)
    chosen = np.searchsorted(k, np.geomspace(1e-4, 0.2, 60))
    assert_allclose(lognormal.flux_power(k[chosen], z), power[chosen], rtol=1e-5)


def test_power_is_smooth_flat_at_low_k_and_vanishes_at_high_k():
    power = lognormal.flux_power(np.geomspace(1e-9, 50, 8000), np.linspace(1.5, 6, 10))
    assert np.all(power > 0)
    assert abs(np.diff(np.log(power), 2)).max() < 1e-3
    assert_allclose(power[:, 0], power[:, 1000], rtol=1e-6)
    assert np.all(power[:, -1] < 1e-12)
