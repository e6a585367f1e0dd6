"""Condensed data beside plain dense algebra on all pixels."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from qmle.numerics.condensation import Condensation, ExpandedInverse, Segment

PARTS = [slice(0, 60), slice(60, 63), slice(63, 150)]


@pytest.fixture(scope="module")
def problem():
    """Twelve waves across all pixels, noise that is correlated in each segment, and pixels without weight."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, 150))
    shapes = np.cos(np.outer(np.linspace(0, 1, 12), x) + rng.uniform(0, 6, (12, 1)))
    noise = rng.lognormal(0, 0.5, len(x))
    noise[[0, 30, 149]] = 1e18
    local = block_diag(*(np.exp(-abs(x[part, None] - x[part])) for part in PARTS))
    covariance = 100 * shapes.T @ shapes + local + np.diag(noise)
    segments = [Segment.of(1e6 * shapes[:, part], covariance[part, part], noise[part]) for part in PARTS]
    return shapes, covariance, noise, Condensation(segments)


def test_shapes_keep_their_values_at_the_kept_pixels(problem):
    shapes, _, _, condensation = problem
    assert [len(segment.kept) for segment in condensation.segments] == [12, 3, 12]
    np.testing.assert_allclose(condensation.apply(shapes), shapes[:, condensation.kept], atol=1e-9)


def test_covariances_are_those_of_the_condensed_data(problem):
    _, covariance, noise, condensation = problem
    condenser = condensation.apply(np.eye(len(noise))).T
    blocks = condensation.around_diagonal(noise).blocks
    np.testing.assert_allclose(block_diag(*blocks), condenser * noise @ condenser.T, atol=1e-9)
    for _, own, segment in condensation.placed():
        np.testing.assert_allclose(
            segment.covariance, condenser[own] @ covariance @ condenser[own].T, atol=1e-8
        )


def test_the_expanded_inverse_is_that_of_all_pixels(problem):
    _, covariance, noise, condensation = problem
    condenser = condensation.apply(np.eye(len(noise))).T
    found = ExpandedInverse(condensation, np.linalg.inv(condenser @ covariance @ condenser.T))
    expected = np.linalg.inv(covariance)
    np.testing.assert_allclose(np.eye(len(noise)) @ found, expected, atol=1e-9)
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), atol=1e-9)
