"""The estimator on Gaussian fields, whose statistics are known exactly."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import small_survey
from scipy import stats

import qmle
from qmle.estimator.accumulate import accumulate
from qmle.estimator.bootstrap import with_bootstrap
from qmle.estimator.regularise import LEAST_VARIANCE
from qmle.estimator.smoothing import smoothing_spline
from qmle.estimator.solve import convergence, solve
from qmle.forest import ForestStack
from qmle.settings import parse_settings

KEYS = dense.SMALL | {"k_bins": {"edges": [0, 0.003, 0.006, 0.01, 0.018, 0.03]}}
SETTINGS = parse_settings(KEYS)
RARE = 1e-4


@pytest.fixture(scope="module")
def fields():
    """Draws forests on three geometries that cover every z bin, with the fiducial plus θ as their power."""
    rng = np.random.default_rng(0)
    geometries = [dense.random_forest(rng, start=start) for start in (3900, 3960, 4020)]
    models = [dense.model(forest, SETTINGS) for forest in geometries]

    def draw(rng, count, theta=0):
        stacks = []
        for n, (forest, m) in enumerate(zip(geometries, models, strict=True)):
            covariance = m.signal + m.noise + np.tensordot(theta + np.zeros(len(m.q)), m.q, 1)
            deltas = np.zeros((count, 70))
            deltas[:, m.good] = rng.normal(size=(count, len(covariance))) @ np.linalg.cholesky(covariance).T
            shared = {key: getattr(forest, key) for key in ("wavelength", "ivar", "resolution_sigma")}
            stacks.append(ForestStack(deltas=deltas, ids=n * count + np.arange(count), **shared))
        return stacks

    return draw


def assert_chi2(value, dof):
    assert stats.chi2.ppf(RARE, dof) < value < stats.chi2.isf(RARE, dof)


def test_the_estimate_scatters_as_the_inverse_fisher_matrix_says(fields):
    rng, runs = np.random.default_rng(1), 150
    results = [solve(accumulate(fields(rng, 300), SETTINGS), SETTINGS) for _ in range(runs)]
    whitened = np.array([r.theta for r in results]) @ np.linalg.cholesky(results[0].fisher)
    bins = whitened.shape[1]
    assert_chi2(runs * np.sum(whitened.mean(axis=0) ** 2), bins)
    assert_chi2(np.sum(whitened**2), runs * bins)
    assert abs(whitened.T @ whitened / runs - np.eye(bins)).max() < 5 * np.sqrt(2 / runs)


def test_a_known_departure_from_the_fiducial_is_recovered_and_continuum_errors_do_not_matter(fields):
    rng = np.random.default_rng(2)
    theta = rng.uniform(0, 0.1, 20) * dense.pd13(SETTINGS.fiducial, SETTINGS.bins.k, SETTINGS.bins.z)
    stacks = fields(rng, 60000, theta)
    result = solve(accumulate(stacks, SETTINGS, theta.reshape(4, 5)), SETTINGS)
    assert_chi2((result.theta - theta) @ result.fisher @ (result.theta - theta), 20)
    assert theta @ result.fisher @ theta > 200, "the test must be able to tell θ from zero"
    tilted = [replace(s, deltas=s.deltas + 3 + 20 * np.log(s.wavelength)) for s in stacks]
    again = solve(accumulate(tilted, SETTINGS, theta.reshape(4, 5)), SETTINGS)
    assert (abs(again.theta - result.theta) < 1e-3 * result.error).all()


@pytest.mark.parametrize("smoothing", ["linear", "log"])
@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_iterations_converge_from_a_wrong_fiducial(fields, smoothing, factor):
    stacks = fields(np.random.default_rng(3), 400)
    right = solve(accumulate(stacks, SETTINGS), SETTINGS)
    wrong = {"fiducial": dense.STEEP | {"A": 0.07 * factor}, "smoothing": smoothing, "window_subdivisions": 8}
    keys, forests = KEYS | wrong, [forest for stack in stacks for forest in stack.forests()]
    first, last = (qmle.estimate(forests, keys | {"iterations": n}) for n in (1, 12))
    assert not first.converged
    assert last.converged
    assert 1 < last.iteration < 12
    miss = last.power - last.predict(lambda k, z: dense.pd13(SETTINGS.fiducial, k, z))
    assert_chi2(miss @ right.fisher @ miss, 20)
    before, after = (np.mean(abs(np.log(r.error / right.error))) for r in (first, last))
    assert after < before / 2, "iterations must mend the error bars"


def test_convergence_measures():
    fisher = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    found = convergence(np.array([1.0, 2, np.nan]), fisher, np.array([2 / 3, 2 / 3, 0]))
    np.testing.assert_allclose(found, [np.sqrt(7.5 / 2), np.sqrt(14 / 2)])


def test_the_spline_removes_noise_fills_gaps_and_keeps_a_plane():
    rng, x, z = np.random.default_rng(4), np.linspace(0, 1, 30) ** 2, np.linspace(2, 4, 8)
    truth, error = (np.sin(3 * x) + z[:, None]).ravel(), np.full(240, 0.1)
    values = truth + error * rng.normal(size=240)
    error[100:105] = np.inf
    smooth = smoothing_spline(x, z, values, error)
    assert np.sum(((smooth - values) / error) ** 2) == pytest.approx(235)
    assert np.std(smooth - truth) < 0.06
    plane = (2 * x - z[:, None]).ravel()
    assert np.std(smoothing_spline(x, z, plane, error) - plane) <= 0.1


def bootstrapped(stacks, batches=1, **keys):
    settings = parse_settings(KEYS | {"bootstrap": 4000} | keys)
    parts = [accumulate(stacks[i::batches], settings) for i in range(batches)]
    return with_bootstrap(solve(sum(parts[1:], parts[0]), settings), [part.terms for part in parts])


def test_bootstrap_errors_are_the_fisher_errors_for_any_batches(fields):
    stacks = fields(np.random.default_rng(5), 5000)
    result = bootstrapped(stacks)
    # A band power of one forest is at worst a χ² of one degree of freedom, whose kurtosis is 15.
    scatter = np.sqrt(2 / 4000 + 14 / 5000) / 2
    assert abs(result.bootstrap.raw_error / result.error - 1).max() < 4 * scatter
    lower = np.linalg.cholesky(result.fisher)
    assert abs(lower.T @ result.bootstrap.covariance @ lower - np.eye(20)).max() < 8 * scatter
    np.testing.assert_allclose(bootstrapped(stacks, 3).bootstrap.raw_error, result.bootstrap.raw_error, 1e-4)


def test_the_bootstrap_resamples_whole_quasars(fields):
    stacks = fields(np.random.default_rng(6), 300)
    once, twice = bootstrapped(stacks), bootstrapped(stacks + stacks, 2)
    np.testing.assert_allclose(twice.error, once.error / np.sqrt(2), 1e-6)
    np.testing.assert_allclose(twice.bootstrap.raw_error, once.bootstrap.raw_error, 1e-3)


def test_bootstrap_errors_are_the_true_scatter_even_without_a_fiducial(fields):
    rng, runs = np.random.default_rng(7), 200
    settings = parse_settings(KEYS | {"fiducial": "none"})
    scatter = np.std(
        [solve(accumulate(fields(rng, 200), settings), settings).theta for _ in range(runs)], axis=0
    )
    found = bootstrapped(fields(rng, 20000), fiducial="none").bootstrap.raw_error * np.sqrt(100)
    assert abs(found / scatter - 1).max() < 4.5 / np.sqrt(2 * runs)


def test_real_correlations_survive_regularisation(fields):
    rng = np.random.default_rng(8)
    stacks = [replace(s, deltas=s.deltas * rng.uniform(0, 2, (8000, 1))) for s in fields(rng, 8000)]
    result = bootstrapped(stacks)
    correlation = result.bootstrap.covariance / np.outer(
        result.bootstrap.raw_error, result.bootstrap.raw_error
    )
    # An amplitude that varies between forests moves all bands of a z bin together.
    assert correlation[1, 3] > 0.15
    assert abs(result.covariance[1, 3]) < 0.05 * result.error[1] * result.error[3]


def test_the_covariance_is_positive_definite_with_fewer_quasars_than_bins(fields):
    result = bootstrapped(fields(np.random.default_rng(9), 3))
    lower = np.linalg.cholesky(result.fisher)
    assert np.linalg.eigvalsh(lower.T @ result.bootstrap.covariance @ lower).min() > 0.2499


def test_a_bin_of_one_quasar_keeps_its_gaussian_error():
    """Resampling one quasar shows no scatter, which must not pass for precision."""
    result = qmle.estimate(small_survey.forests(1), small_survey.KEYS | {"bootstrap": 50})
    known = np.isfinite(result.power)
    assert (result.bootstrap.raw_error[known] < 1e-3 * result.error[known]).all()
    ratio = np.diag(result.best_covariance)[known] / result.error[known] ** 2
    np.testing.assert_allclose(ratio, 1 + LEAST_VARIANCE, rtol=1e-4)
