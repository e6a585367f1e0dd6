"""Light from beyond the ends of a piece, which a resolution matrix spreads into it."""

import desi_forests
import numpy as np
import pytest

import qmle


@pytest.mark.parametrize("noise", [1, 0.1, 0.01, 1e-5])
@pytest.mark.parametrize("chunks", [1, 3])
def test_the_mean_estimate_is_right_to_one_per_cent_at_any_noise(noise, chunks):
    """The columns of a root of C, taken as forests, give the estimate's mean without any scatter."""
    wavelength = desi_forests.grid(330)
    covariance = desi_forests.signal_covariance(wavelength) + noise**2 * np.eye(330)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(330 * np.maximum(values, 0))
    forests = [desi_forests.forest(wavelength, delta, noise, id=n) for n, delta in enumerate(root.T)]
    result = qmle.estimate(forests, desi_forests.KEYS | {"chunks": chunks})
    assert result.forests == 330
    assert abs(result.power / result.p_fid - 1).max() < 0.01


def test_lyspeqs_model_gains_the_margins_too_where_the_noise_cannot_hide_them():
    keys = desi_forests.KEYS | {"resolution": {"fold_above_nyquist": True}}
    result = qmle.estimate(desi_forests.sample(noise=1e-5), keys)
    assert (abs(result.theta) < 4 * result.error + 0.1 * result.p_fid)[:5].all()
