"""How far an estimate lies from the true power."""

from types import SimpleNamespace

import numpy as np
import pytest

from qmle.bins import Bins
from qmle.paper.against_truth import (
    PooledBias,
    chi2,
    nyquist_frequency,
    nyquist_pools,
    pooled_bias,
    true_power,
    unbiased_checks,
)
from qmle.units import LYA_ANGSTROM, velocity


def test_chi2_uses_correlations_and_skips_empty_bins():
    covariance = np.array([[4e20, 1e10, np.nan], [1e10, 1, np.nan], [np.nan] * 3])
    assert chi2(np.array([2e10, -1, np.nan]), covariance) == pytest.approx(2 / (1 - 0.5))


def test_the_nyquist_frequency_is_pi_over_the_pixels_width():
    pixel_edges = 3.4 * LYA_ANGSTROM + np.array([-0.4, 0.4])
    assert nyquist_frequency(2.4, 0.8) == pytest.approx(np.pi / np.ptp(velocity(pixel_edges)))


def test_a_pooled_bias_weights_the_measured_bins_and_is_nan_in_an_empty_pool():
    bins = Bins(np.linspace(0, 0.04, 5), np.array([2.4]), 0.2)
    result = SimpleNamespace(bins=bins, k=bins.k, z=bins.z)
    truth = true_power(result)
    result.power = truth * (1 + np.array([0.1, 0.4, np.nan, -0.2]))
    covariance = np.diag((truth * [0.1, 0.2, np.nan, 0.3]) ** 2)
    # The bins lie at 0.09, 0.28, 0.46 and 0.65 of the Nyquist frequency.
    edges = np.array([0, 0.4, 0.6, 0.8])
    assert [pool.tolist() for pool in nyquist_pools(result, edges)] == [[0, 1], [], [3]]
    bias = pooled_bias(result, covariance, edges)
    np.testing.assert_allclose(bias.value, [(100 * 0.1 + 25 * 0.4) / 125, np.nan, -0.2])
    np.testing.assert_allclose(bias.error, [125**-0.5, np.nan, 0.3])


@pytest.mark.parametrize(
    ("percent", "errors", "holds"),
    [
        ([0.4, np.nan, -0.9, 9], [0.01, np.nan, 0.01, 0.01], [True, True]),
        ([0.6, 0, -0.9, 9], [0.01] * 4, [False, True]),
        ([0.4, 0, -1.1, 9], [0.01] * 4, [True, False]),
        # A noisy pool is held to its own error, and excuses no other pool.
        ([0.4, 3, 0, 9], [0.01, 1, 0.01, 0.01], [True, True]),
        ([0.4, 3.5, 0, 9], [0.01, 1, 0.01, 0.01], [False, False]),
        ([0.6, 3, 0, 9], [0.01, 1, 0.01, 0.01], [False, True]),
    ],
)
def test_each_pool_is_held_to_the_goal_or_to_its_own_error(percent, errors, holds):
    bias = PooledBias(np.array([0.1, 0.45, 0.65, 0.75]), np.array(percent) / 100, np.array(errors) / 100)
    assert [check.holds for check in unbiased_checks("", bias)] == holds
