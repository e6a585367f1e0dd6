"""Several exposures of a quasar, and petals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmle.errors import QmleError
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate, generate_observations

ONE_REDSHIFT = {"z_qso_min": 3, "z_qso_max": 3}


def observations(**keys):
    survey = parse_survey(ONE_REDSHIFT | keys)
    return [stacks for block in blocks(survey) for stacks in generate_observations(survey, block)]


def forests_by_id(**keys):
    survey = parse_survey(ONE_REDSHIFT | keys)
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    return {forest.id: forest for stack in stacks for forest in stack.forests()}


def test_exposures_see_the_flux_of_the_coadd():
    quiet = {"count": 5, "noise": 1e-7, "continuum": {}}
    [[coadd]], [stacks] = observations(**quiet), observations(**quiet, exposures=3)
    assert len(stacks) == 3
    for stack in stacks:
        assert_allclose(stack.deltas, coadd.deltas, atol=1e-5)
        assert np.array_equal(stack.ids, coadd.ids)


def test_cards_follow_the_nights_and_petals():
    [stacks] = observations(count=2, exposures={"count": 5, "per_night": 2, "per_petal": 3})
    assert len({stack.exposure for stack in stacks}) == 5
    assert [stack.night for stack in stacks] == [20210101, 20210101, 20210102, 20210102, 20210103]
    assert [stack.petal for stack in stacks] == [0, 0, 0, 1, 1]
    assert [stack.fiber // 500 for stack in stacks] == [0, 0, 0, 1, 1]


def test_noise_is_shared_within_a_night_alone():
    exposures = {"count": 4, "per_night": 2, "shared_noise": 0.3}
    [stacks] = observations(count=100, noise=1000, exposures=exposures, noise_error=0.03)
    pulls = np.array([(stack.deltas * np.sqrt(stack.ivar)).ravel() for stack in stacks])
    expected = np.kron(np.eye(2), [[1, 0.3], [0.3, 1]]) / 1.03**2
    assert_allclose(np.cov(pulls), expected, atol=4 * np.sqrt(2 / pulls.shape[1]))


def test_varied_exposures_differ_in_all_but_the_absorber():
    [[first, second]] = observations(
        kind="desi_like",
        count=1,
        noise=1e-6,
        exposures=2,
        masks={"probability": 1, "bad_pixel_fraction": 0.02},
    )
    assert not np.allclose(first.resolution_matrix, second.resolution_matrix)
    assert np.any((first.ivar == 0) != (second.ivar == 0))
    assert np.sum((first.ivar == 0) & (second.ivar == 0)) >= 15
    both = (first.ivar > 0) & (second.ivar > 0)
    assert np.corrcoef(first.deltas[0, both], second.deltas[0, both])[0, 1] > 0.98


def test_a_faulty_petal_changes_its_reported_noise_and_nothing_else():
    plain = forests_by_id(count=200, masks={})
    dealt = forests_by_id(count=200, masks={}, petals={"faulty": 3, "noise_error": 0.05})
    assert dealt.keys() == plain.keys()
    assert {forest.petal for forest in dealt.values()} == set(range(10))
    for id_, forest in dealt.items():
        assert forest.exposure is None
        assert np.array_equal(forest.delta, plain[id_].delta)
        assert_allclose(forest.ivar * (1.05**2 if forest.petal == 3 else 1), plain[id_].ivar)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"exposures": {"shared_noise": 0.1}}, "per_night"),
        ({"exposures": 0}, "exposures.count"),
        ({"petals": {"faulty": [10]}}, "0 to 9"),
        ({"petals": {"noise_error": 0.1}}, "faulty"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(keys, cause):
    with pytest.raises(QmleError, match=cause):
        parse_survey(keys)
