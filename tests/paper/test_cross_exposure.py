"""The study of the cross-exposure estimator, on few quasars with large faults."""

import numpy as np

from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.paper import cross_exposure
from qmle.paper.study import Inputs

MOCKS = {
    "kind": "desi_like",
    "extracted": True,
    "noise": 0.3,
    "z_qso_min": 2.75,
    "z_qso_max": 2.85,
    "geometries": 1,
}


def test_noise_biases_only_the_estimates_that_hold_it():
    keys = {
        "misreported_noise": {"count": 600, "geometries": 2, "exposures": 4, "noise_error": -0.3},
        "shared_noise": {"count": 300, "exposures": {"count": 4, "per_night": 2, "shared_noise": 0.8}},
    }
    surveys = {name: parse_survey(MOCKS | own).model_dump_json() for name, own in keys.items()}
    claims = cross_exposure.cross_exposure_study(Inputs({}, surveys), {}).claims
    assert [claim.text for claim in claims if not claim.holds] == []
    for _, unbiased, biased in (claims[:3], claims[3:6]):
        assert biased.ours > 2 * unbiased.tolerance


def test_a_coadd_sees_the_field_through_the_mean_of_its_exposures_matrices():
    survey = parse_survey(MOCKS | {"count": 1, "exposures": 3})
    exposures = list(generate(survey, blocks(survey)[0]))
    field = np.random.default_rng(0).normal(size=len(exposures[0].ivar))

    def seen_through(stack):
        half = stack.resolution_matrix.shape[1] // 2
        rows = np.add.outer(np.arange(len(field)), np.arange(2 * half + 1))
        return np.bincount(rows.ravel(), (stack.resolution_matrix * field[:, None]).ravel())[half:-half]

    for stack in exposures:
        stack.deltas[0] = seen_through(stack)
    coadd = cross_exposure.coadd(exposures)
    np.testing.assert_allclose(coadd.deltas[0], seen_through(coadd), atol=1e-5)
