"""The window matrix against the estimator's exact mean."""

import dense
import numpy as np
import pytest
import small_survey

import qmle
from qmle.settings import parse_settings


def test_predict_gives_the_mean_estimate_of_another_power():
    keys = small_survey.KEYS | {
        "k_bins": np.linspace(0, 0.048, 5),
        "nyquist_fraction": None,
        "window_subdivisions": 16,
    }
    # Both powers are all but zero above the last band, where the window ends.
    fiducial = dense.STEEP | {"alpha": -1.5}
    truth = parse_settings(keys | {"fiducial": fiducial | {"A": 0.1, "n": -2.2, "B": 2}})
    settings = parse_settings(keys | {"fiducial": fiducial})
    forests, score = small_survey.forests(3), 0
    for forest in forests:
        model = dense.model(forest, settings)
        weight, excess = dense.weight(model, settings), dense.model(forest, truth).signal - model.signal
        score = score + np.einsum("aij,ij->a", model.q, weight @ excess @ weight)
    result = qmle.estimate(forests, settings)
    known = np.isfinite(result.power)
    mean = result.p_fid[known] + result.covariance[np.ix_(known, known)] @ score[known] / 2

    predicted = result.predict(lambda k, z: dense.pd13(truth.fiducial, k, z))[known]
    at_centres = dense.pd13(truth.fiducial, result.k, result.z)[known]
    assert abs(predicted - mean).max() < 0.01 * mean.max() < 0.1 * abs(at_centres - mean).max()


def test_predict_without_a_window_names_the_setting():
    with pytest.raises(qmle.QmleError, match="window_subdivisions"):
        small_survey.estimate().predict(lambda k, z: k)
