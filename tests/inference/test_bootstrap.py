"""The bootstrap, on forests whose scatter is known."""

from dataclasses import replace

import numpy as np
import small_survey
from gaussian_fields import KEYS
from scipy import stats

import qmle
from qmle.estimator.accumulate import accumulate
from qmle.inference import bootstrap
from qmle.inference.bootstrap import with_bootstrap
from qmle.inference.regularise import LEAST_VARIANCE
from qmle.inference.solve import solve
from qmle.settings import parse_settings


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


def test_bootstrap_weights_are_independent_poisson_draws():
    keys, out = bootstrap._mix(np.arange(400, dtype=np.uint64)), np.empty((400, 1000), np.float32)
    bootstrap.poisson_weights(keys, bootstrap._poisson_table(), out)
    bits = bootstrap._mix.py_func(
        keys[:, None] + np.uint64(0x9E3779B97F4A7C15) * np.arange(1, 251, dtype=np.uint64)
    )
    np.testing.assert_array_equal(out, bootstrap._poisson_table()[bits.view(np.uint16)])
    expected = out.size * stats.poisson.pmf(np.arange(6), 1)
    assert (abs(np.bincount(out.astype(int).ravel() + 1)[:6] - expected) < 5 * np.sqrt(expected)).all()
    for product in (out[1:] * out[:-1], out[:, 1:] * out[:, :-1]):
        assert abs(product.mean()) < 5 / np.sqrt(product.size)
