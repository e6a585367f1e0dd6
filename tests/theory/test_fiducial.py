"""The fiducial models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power

K = np.geomspace(1e-9, 50, 500)
TABLE_K = np.geomspace(1e-4, 0.3, 40)
TABLE_Z = np.linspace(2, 4, 11)


def table(k, z, power):
    return Fiducial(model="table", k=list(k), z=list(z), power=np.asarray(power).tolist())


@pytest.mark.parametrize("k1", [0.05, np.inf])
def test_pd13_formula(k1):
    fiducial = Fiducial(A=0.06, n=-2.55, alpha=-0.1, B=3.55, beta=-0.28, k1=k1)
    x = K / 0.009
    expected = 0.06 * x ** (0.45 - 0.1 * np.log(x)) * 0.8 ** (3.55 - 0.28 * np.log(x)) / (1 + (K / k1) ** 2)
    assert_allclose(fiducial_power(fiducial, K, np.array([2.2]))[0] * K / np.pi, expected, rtol=1e-12)


@pytest.mark.parametrize("model", ["pd13", "none", "lognormal"])
def test_shape(model):
    power = fiducial_power(Fiducial(model=model), K, np.array([1.5, 3, 6]))
    assert power.shape == (3, len(K))
    assert np.isfinite(power).all()
    assert power.any() == (model != "none")


def test_table_follows_its_source():
    source, k, z = Fiducial(), np.geomspace(1e-4, 0.3, 200), np.array([2.05, 3.33])
    tabulated = table(TABLE_K, TABLE_Z, fiducial_power(source, TABLE_K, TABLE_Z))
    assert_allclose(fiducial_power(tabulated, k, z), fiducial_power(source, k, z), rtol=1e-4)


@pytest.mark.parametrize("offset", [0, -1])
def test_rising_table_stays_tame_beyond_its_ends(offset):
    values = np.outer(TABLE_Z, 100 * TABLE_K) + offset
    power = fiducial_power(table(TABLE_K, TABLE_Z, values), np.array([1e-9, 3]), np.array([1.0, 6.0]))
    assert_allclose(power, values[np.ix_([0, -1], [0, -1])] * [1, 0.01])


def test_table_of_one_redshift():
    power = fiducial_power(table([0.01, 1], [3], [[4, 1]]), np.array([0.1]), np.array([2.0, 4.0]))
    assert_allclose(power, 2)
