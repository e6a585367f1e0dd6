"""Large tables of the fiducial power, as lyspeq's users have them."""

import struct

import numpy as np
import pytest

from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.tables import power_grid
from qmle.theory.fiducial import fiducial_power


def power(k, z):
    """With the wiggles of Si III, and a fall to below rounding."""
    wiggles = 1 + 0.05 * np.cos(2271 * k) * np.exp(-((k / 0.02) ** 2))
    return np.outer((1 + z) ** 3, wiggles * np.exp(-((k / 0.06) ** 2)) / (1 + (k / 0.01) ** 2))


@pytest.fixture
def fiducial_of(tmp_path):
    def fiducial_of(z, k, values):
        (tmp_path / "p.bin").write_bytes(
            struct.pack("ii", len(k), len(z)) + np.r_[z, k, values.ravel()].tobytes()
        )
        return load_settings({"fiducial": {"file": "p.bin"}}, tmp_path).fiducial

    return fiducial_of


def test_a_large_table_from_zero_is_thinned_and_keeps_its_power(fiducial_of):
    z, k = 1.6 + 0.05 * np.arange(70), np.linspace(0, 1, 2**14 + 1)
    rounding = np.random.default_rng(0).normal(0, 1e-13, (len(z), len(k)))
    fiducial = fiducial_of(z, k, power(k, z) + rounding)
    assert np.size(fiducial.power) < 0.01 * rounding.size
    other_z, other_k = np.linspace(1.6, 5, 23), np.geomspace(1e-6, 0.1, 3000)
    np.testing.assert_allclose(fiducial_power(fiducial, other_k, other_z), power(other_k, other_z), rtol=3e-4)


def test_a_table_that_changes_sign_is_thinned_too(fiducial_of):
    z, k = np.array([2.0, 3.0]), np.linspace(1e-4, 0.1, 20_000)
    values = np.outer(z, np.cos(100 * k))
    fiducial = fiducial_of(z, k, values)
    assert len(fiducial.k) < 1000
    np.testing.assert_allclose(fiducial_power(fiducial, k, z), values, atol=1e-4)


def test_an_infinite_power_at_zero_is_left_out(fiducial_of):
    fiducial = fiducial_of(np.array([2.0]), np.array([0, 0.01, 0.02]), np.array([[np.inf, 2, 1]]))
    assert (fiducial.k, fiducial.power) == ((0.01, 0.02), ((2, 1),))


def test_a_large_table_of_noise_is_refused(fiducial_of, monkeypatch):
    monkeypatch.setattr(power_grid, "MOST_VALUES", 10_000)
    values = np.random.default_rng(0).uniform(1, 2, (30, 1000))
    with pytest.raises(QmleError, match=r"p.bin: .*too rough"):
        fiducial_of(np.linspace(2, 4, 30), np.linspace(1e-3, 0.1, 1000), values)
