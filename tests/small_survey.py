"""A survey that takes a second to estimate."""

import dense
import numpy as np
import yaml

import qmle
from qmle.mocks.delta_files import write_picca

KEYS = dense.SMALL | {"z_bins": {"first": 2.2, "width": 0.1, "count": 3}}
"""Its last z bin and its last band stay empty."""


def forests(count=24, seed=0, **fields):
    rng = np.random.default_rng(seed)
    return [
        dense.random_forest(rng, start=rng.uniform(3880, 3950), id=1000 * seed + n, **fields)
        for n in range(count)
    ]


def write(folder, files=3, count=24, seed=0):
    every = forests(count, seed)
    for n in range(files):
        write_picca(folder / f"delta-{n}.fits", every[n::files])
    return folder


def write_yaml(path, mapping):
    path.write_text(yaml.safe_dump(mapping))
    return path


def estimate(seed=0, **keys):
    return qmle.estimate(forests(seed=seed), KEYS | keys)


def assert_same(found, expected, within=1e-4):
    """Equal to rounding, in units of the errors."""
    assert found.forests == expected.forests
    known = np.isfinite(expected.power)
    assert known.any()
    np.testing.assert_array_equal(np.isfinite(found.power), known)
    assert (abs(found.power - expected.power)[known] < within * expected.error[known]).all()
    np.testing.assert_allclose(
        np.diag(found.best_covariance), np.diag(expected.best_covariance), rtol=10 * within
    )
