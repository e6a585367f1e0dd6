"""The smoothing spline solves its banded equations as a dense solver would, on grids of any shape."""

import numpy as np
import pytest
from scipy.optimize import brentq

from qmle.inference.smoothing import _roughness, smoothing_spline


@pytest.mark.parametrize(("bands", "redshifts"), [(12, 4), (4, 12), (9, 1), (1, 9), (2, 6), (5, 5)])
def test_the_spline_is_the_dense_solution_whose_chi2_is_the_number_of_points(bands, redshifts):
    rng = np.random.default_rng(0)
    x, z = np.cumsum(rng.uniform(0.5, 2, bands)), 2 + 0.2 * np.arange(redshifts)
    error = rng.uniform(0.05, 0.2, bands * redshifts)
    values = np.sin(np.add.outer(5 * z, x / 2)).ravel() + error * rng.normal(size=len(error))
    error[3] = np.inf
    weight = error**-2.0
    roughness = np.kron(np.eye(redshifts), _roughness(x)) + np.kron(_roughness(z), np.eye(bands))

    def dense(ln_stiffness):
        return np.linalg.solve(np.diag(weight) + np.exp(ln_stiffness) * roughness, weight * values)

    root = brentq(lambda s: weight @ (values - dense(s)) ** 2 - (len(values) - 1), -30, 10)
    np.testing.assert_allclose(smoothing_spline(x, z, values, error), dense(root), atol=1e-7)


def test_a_single_bin_keeps_its_value():
    one = np.ones(1)
    assert smoothing_spline(one, one, 3 * one, one) == pytest.approx(3)
