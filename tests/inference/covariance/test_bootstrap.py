"""The bootstrap, on forests whose scatter is known."""

from dataclasses import replace

import numpy as np
import pytest
import small_survey
from gaussian_fields import KEYS
from scipy import stats

import qmle
from qmle.inference.covariance.bootstrap import (
    FEW_QUASARS,
    fill_weights,
    poisson_table,
    quasar_keys,
    splitmix,
    with_bootstrap,
)
from qmle.inference.solve import solve
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings
from qmle.settings.estimation import MOST_DRAWS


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


def whitened(result):
    lower = np.linalg.cholesky(result.fisher)
    return lower.T @ result.bootstrap.covariance @ lower


@pytest.mark.parametrize("realizations", [20, 200_000])
@pytest.mark.parametrize("each", [1, 4, 30, 100])
def test_no_combination_of_bins_falls_below_its_gaussian_error_by_chance(fields, each, realizations):
    rng = np.random.default_rng(9)
    for _ in range(5):
        result = bootstrapped(fields(rng, each), bootstrap=realizations)
        assert np.linalg.eigvalsh(whitened(result)).min() >= 1
        assert bool(result.warnings) == (3 * each < FEW_QUASARS)


def test_errors_fall_below_the_gaussian_ones_where_many_quasars_show_it(fields):
    stacks = [replace(s, deltas=s.deltas / 2) for s in fields(np.random.default_rng(10), 3000)]
    result = bootstrapped(stacks, bootstrap=200_000)
    assert (result.best_error < result.error / 2).all()
    # Each variance is known to √(14 / 3000) at worst.
    np.testing.assert_allclose(result.best_error, result.bootstrap.raw_error, 4 * np.sqrt(14 / 3000) / 2)


def test_forests_of_one_id_keep_their_gaussian_errors_with_a_warning():
    """Resampling one quasar shows no scatter, which must not pass for precision."""
    forests = [replace(forest, id=0) for forest in small_survey.forests()]
    result = qmle.estimate(forests, small_survey.KEYS | {"bootstrap": 50})
    known = np.isfinite(result.power)
    # What is left is F's own error of 1e-3, times a θ of some σ.
    assert (result.bootstrap.raw_error[known] < 1e-2 * result.error[known]).all()
    assert (result.best_error[known] >= result.error[known]).all()
    np.testing.assert_allclose(result.best_error[known], result.error[known], rtol=1e-4)
    assert any("one quasar" in warning and "share IDs" in warning for warning in result.warnings)


def test_many_realisations_give_the_limit_of_the_drawn_ones_for_any_batches(fields):
    stacks = fields(np.random.default_rng(11), 200)
    # Each quasar has forests at two redshifts, which lie in different batches.
    stacks[2] = replace(stacks[2], ids=stacks[0].ids)
    limit = bootstrapped(stacks, bootstrap=10**8)
    for batches in (2, 3):
        found = bootstrapped(stacks, batches, bootstrap=200_000).bootstrap
        np.testing.assert_allclose(found.raw_error, limit.bootstrap.raw_error, 1e-5)
        np.testing.assert_allclose(np.diag(found.covariance), np.diag(limit.best_covariance), 1e-4)
    drawn = bootstrapped(stacks, 3, bootstrap=MOST_DRAWS).bootstrap.raw_error
    np.testing.assert_allclose(drawn, limit.bootstrap.raw_error, 4.5 / np.sqrt(2 * MOST_DRAWS))


def test_the_limit_is_the_jackknife_over_quasars(fields):
    """The jackknife solves anew without each quasar. The two agree but for terms of order 1 / quasars."""
    count, settings = 50, parse_settings(KEYS)
    stacks = [replace(s, ids=np.arange(count)) for s in fields(np.random.default_rng(12), count)]
    whole = accumulate(stacks, settings)
    thetas = []
    for quasar in range(count):
        own = accumulate(
            [replace(s, deltas=s.deltas[[quasar]], ids=s.ids[[quasar]]) for s in stacks], settings
        )
        residual = whole.d - whole.b - whole.t - (own.d - own.b - own.t)
        thetas.append(np.linalg.solve(whole.fisher - own.fisher, residual) / 2)
    jackknife = np.sqrt(count - 1) * np.std(thetas, axis=0)
    found = bootstrapped(stacks, 3, bootstrap=200_000).bootstrap.raw_error
    np.testing.assert_allclose(found, jackknife, rtol=1 / count)


def test_bootstrap_weights_are_independent_poisson_draws():
    keys, out = quasar_keys(np.arange(400), seed=0), np.empty((400, 1000), np.float32)
    fill_weights(keys, poisson_table(), out)
    bits = splitmix(keys[:, None] + np.uint64(0x9E3779B97F4A7C15) * np.arange(1, 251, dtype=np.uint64))
    np.testing.assert_array_equal(out, poisson_table()[bits.view(np.uint16)])
    expected = out.size * stats.poisson.pmf(np.arange(6), 1)
    assert (abs(np.bincount(out.astype(int).ravel() + 1)[:6] - expected) < 5 * np.sqrt(expected)).all()
    for product in (out[1:] * out[:-1], out[:, 1:] * out[:, :-1]):
        assert abs(product.mean()) < 5 / np.sqrt(product.size)


@pytest.mark.parametrize("bands", [1, 2, 7])
@pytest.mark.parametrize("z_bins", [1, 4])
def test_any_shape_of_bins_gets_the_scatter_that_many_quasars_show(fields, bands, z_bins):
    rng = np.random.default_rng(14)
    stacks = [replace(s, deltas=s.deltas * rng.uniform(0.5, 2, (3000, 1))) for s in fields(rng, 3000)]
    keys = {"k_bins": np.linspace(0, 0.021, bands + 1).tolist(), "z_bins": KEYS["z_bins"] | {"count": z_bins}}
    result = bootstrapped(stacks, bootstrap=200_000, **keys)
    known = np.isfinite(result.power)
    # The uneven strength triples the kurtosis.
    scatter = np.sqrt(3 * 14 / 3000) / 2
    np.testing.assert_allclose(result.best_error[known], result.bootstrap.raw_error[known], 4 * scatter)
