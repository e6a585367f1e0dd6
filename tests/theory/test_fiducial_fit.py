"""The fit of the PD13 form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmle.errors import QmleError
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power, pd13_power
from qmle.theory.fiducial_fit import fit_pd13
from qmle.theory.lognormal import flux_power

K_AXIS, Z_AXIS = np.geomspace(5e-4, 0.11, 19), 2 + 0.2 * np.arange(12)
K, Z = np.tile(K_AXIS, 12), np.repeat(Z_AXIS, 19)
NAMES = ("A", "n", "alpha", "B", "beta", "k1")


def parameters(fiducial):
    return np.array([getattr(fiducial, name) for name in NAMES])


def test_table_1(shared):
    boss = np.loadtxt(shared / "data/published/pd13_table5a.dat", usecols=(3, 2, 4, 5))
    z, k, scaled, error = np.loadtxt(shared / "data/published/walther_table5.dat").T
    columns = np.r_[boss, np.c_[k, z, np.pi * scaled / k, np.pi * error / k]].T
    fit, plain = fit_pd13(*columns), fit_pd13(*columns, lorentzian=False)
    assert_allclose(parameters(fit.fiducial), [0.06622, -2.6853, -0.2232, 3.5912, -0.1769, 0.0527], rtol=1e-3)
    assert fit.chi2 / fit.dof == pytest.approx(5.61, abs=0.005)
    assert plain.chi2 / plain.dof == pytest.approx(16.46, abs=0.005)
    assert plain.fiducial.k1 == np.inf


def test_parameters_scatter_as_their_errors_say():
    truth, rng, fits = Fiducial(), np.random.default_rng(0), 15
    power = pd13_power(truth, K, Z)
    pulls = []
    for _ in range(fits):
        noisy = power * rng.normal(1, 0.02, len(K))
        noisy[:7] = np.nan
        fit = fit_pd13(K, Z, noisy, 0.02 * power)
        assert fit.dof == 228 - 7 - 6
        pulls.append((parameters(fit.fiducial) - parameters(truth)) / [fit.errors[name] for name in NAMES])
    assert np.all(abs(np.std(pulls, axis=0) - 1) < 4 / np.sqrt(2 * fits))
    assert np.all(abs(np.mean(pulls, axis=0)) < 4 / np.sqrt(fits))


def test_estimate_with_huge_errors_at_high_k():
    truth = flux_power(K_AXIS, Z_AXIS).ravel()
    error = 0.01 * (truth + 30 * np.exp((40 * K) ** 2)) * np.exp(Z - 2)
    fit = fit_pd13(K, Z, np.random.default_rng(0).normal(truth, error), error)
    measured = error < 0.1 * truth
    assert np.median(abs(pd13_power(fit.fiducial, K, Z) / truth - 1)[measured]) < 0.05


@pytest.mark.parametrize("lorentzian", [True, False])
@pytest.mark.parametrize("power", [1e-3 / K**2, 1e4 * K**2, 1 + np.log(K / 0.01) ** 4, -np.ones(228)])
def test_result_never_diverges(power, lorentzian):
    fit = fit_pd13(K, Z, power, 0.1 * abs(power), lorentzian=lorentzian)
    ends = fiducial_power(fit.fiducial, np.array([1e-40, 1e40]), Z_AXIS)
    assert np.all(ends < 1e-10)


def test_too_few_bins():
    with pytest.raises(QmleError, match="0 bins"):
        fit_pd13(K, Z, K * np.nan, K)
