"""Marginalised polynomials, in ln λ and in λ."""

from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

KEYS = dense.SMALL | {"z_bins": {"first": 2.04, "width": 0.2, "count": 4}}


@pytest.mark.parametrize(
    "marginalize",
    [
        {"log_wavelength_order": 4},
        {"log_wavelength_order": None, "wavelength_order": 3},
        {"log_wavelength_order": 1, "wavelength_order": 1},
        {"log_wavelength_order": 1, "wavelength_order": 2, "variance": 10},
    ],
)
def test_against_dense(marginalize):
    settings = parse_settings(KEYS | {"marginalize": marginalize, "fisher": "exact"})
    # Long enough that the first band keeps some modes.
    forest = dense.random_forest(np.random.default_rng(0), pixels=110)
    model = dense.model(forest, settings)
    d, b, t, fisher = dense.sums(model, dense.weight(model, settings), forest.delta)
    found = accumulate([forest], settings)
    np.testing.assert_allclose([found.d, found.b, found.t], [d, b, t], atol=1e-5 * (b + t).max())
    assert dense.fisher_error(found.fisher, fisher, settings.bins.shape) < 1e-5


@pytest.mark.parametrize(("log_order", "order"), [(10, None), (0, 6), (3, 3)])
def test_a_marginalised_polynomial_changes_nothing_but_the_next_one_does(log_order, order):
    marginalize = {"log_wavelength_order": log_order, "wavelength_order": order}
    settings = parse_settings(KEYS | {"marginalize": marginalize})
    forest = dense.random_forest(np.random.default_rng(1), pixels=200)
    x = forest.wavelength if order else np.log(forest.wavelength)
    x = (x - x.mean()) / np.ptp(x) * 2

    def change(power):
        tilted = replace(forest, delta=forest.delta + 30 * x**power)
        return abs(accumulate([tilted], settings).d - d).max() / d.max()

    d = accumulate([forest], settings).d
    assert change(order or log_order) < 1e-4
    assert change(25) > 1e-2
