"""The estimator on Gaussian fields, whose statistics are known exactly."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from gaussian_fields import KEYS, SETTINGS, assert_chi2

import qmle
from qmle.inference.smoothing import smoothing_spline
from qmle.inference.solve import convergence, solve
from qmle.run.accumulate import accumulate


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
