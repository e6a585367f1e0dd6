"""Gaussian forests, whose statistics are known exactly."""

import dense
import numpy as np
from scipy import stats

from qmle.forest import ForestStack
from qmle.settings import parse_settings

KEYS = dense.SMALL | {"k_bins": {"edges": [0, 0.003, 0.006, 0.01, 0.018, 0.03]}}
SETTINGS = parse_settings(KEYS)
RARE = 1e-4


def drawer():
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
