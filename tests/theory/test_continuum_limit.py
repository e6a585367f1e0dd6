"""The continuum limit against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from qmle.theory.continuum_limit import band_response

EDGES = np.array([0.001, 0.002, 0.01])
LOW, HIGH = EDGES[:-1], EDGES[1:]


def test_flat_weights_give_the_plain_mean():
    assert_allclose(band_response(EDGES, lambda k: 3 * k, lambda k: k, np.ones_like), LOW + HIGH)


def test_weights_go_as_the_inverse_square():
    response = band_response(EDGES, lambda k: k, np.zeros_like, lambda k: k)
    assert_allclose(response, np.log(HIGH / LOW) / (1 / LOW - 1 / HIGH))
