"""A fit with the bootstrap's covariance is unbiased, and scatters by the error that it quotes."""

from importlib import import_module

import numpy as np
import pytest
from workflow_runner import ROOT

SURVEYS = 300


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return import_module("benchmarks.coverage")


def assert_covered(found):
    """The promises are 0.2σ and 20%. So many surveys measure them to 0.06σ and 4%."""
    assert abs(found.bias).max() < 0.2
    assert abs(found.scatter - 1).max() < 0.2
    assert np.isclose(found.chi2, 1, atol=0.1)


@pytest.mark.parametrize(("spread", "exposures"), [(0, 1), (0.4, 1), (0.3, 4)])
def test_a_fit_to_300_forests_in_40_bands_can_trust_its_errors(benchmark, spread, exposures):
    assert_covered(
        benchmark.coverage(benchmark.gaussian_pool(spread, exposures=exposures, size=6000), 300, SURVEYS)
    )


@pytest.mark.slow
def test_a_fit_to_1000_mocks_in_100_bins_can_trust_its_errors(benchmark):
    assert_covered(benchmark.coverage(benchmark.mock_pool(noise=0.7), 1000, SURVEYS))
