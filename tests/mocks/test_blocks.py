"""Mock settings, and the plan of blocks."""

import numpy as np
import pytest
import scipy.stats

from qmle.errors import QmleError
from qmle.mocks.blocks import blocks, quasar_density, redshift_grid
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import expected_geometries, generate

NARROW = {"z_qso_min": 2.5, "z_qso_max": 2.54}


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"cuont": 5}, "cuont; did you mean count"),
        ({"masks": {"probability": 2}}, "masks.probability"),
        ({"noise": 0}, "noise"),
        ({"z_qso_min": 3, "z_qso_max": 2.5}, "z_qso_min"),
        ({"geometries": 3}, "geometries"),
        ([], "group of keys"),
    ],
)
def test_faults_name_the_key(mapping, message):
    with pytest.raises(QmleError, match=message):
        parse_survey(mapping)


@pytest.mark.parametrize(
    "mapping",
    [
        {"count": 30},
        {"count": 60, "masks": {"probability": 0.5}, **NARROW},
        {"count": 60, "masks": {"probability": 0.5, "zero_ivar": False}, **NARROW},
        {"count": 6, "redshift_step": None, **NARROW},
        {"count": 6, "varied": True, **NARROW},
        {"kind": "desi_like", "count": 6},
        {"kind": "desi_like", "count": 20, "geometries": 3},
        {"kind": "validation", "count": 3, "redshifts": [2.2, 2.8]},
    ],
)
def test_plan_describes_the_spectra(mapping):
    survey = parse_survey(mapping)
    assert parse_survey(survey.model_dump(mode="json")) == survey
    ids = []
    for block in blocks(survey):
        stacks = list(generate(survey, block))
        assert sum(map(len, stacks)) == block.count
        assert len({(s.wavelength.tobytes(), s.ivar.tobytes()) for s in stacks}) == block.geometries
        for stack in stacks:
            z = stack.wavelength / 1215.67 - 1
            assert block.z_low - 1e-12 <= z[0] < z[-1] <= block.z_high + 1e-12
            assert len(z) == pytest.approx(block.pixels, abs=0 if block.shared else 40)
            assert stack.deltas.shape == (len(stack), len(z))
            ids.extend(stack.ids)
    assert ids == list(range(survey.count * (2 if survey.kind == "validation" else 1)))


@pytest.mark.parametrize("mapping", [{"masks": {"probability": 0.9}}, {"kind": "desi_like", "geometries": 1}])
def test_blocks_share_geometry_but_not_spectra(mapping):
    survey = parse_survey({"count": 4100, "z_qso_min": 2.2, "z_qso_max": 2.2, **mapping})
    plan = blocks(survey)
    assert len(plan) == 3
    assert len({block.geometry_key for block in plan}) == 1
    stacks = [stack for block in plan for stack in generate(survey, block)]
    keys = [stack.wavelength.tobytes() + stack.ivar.tobytes() for stack in stacks]
    assert len(set(keys)) == (1 if survey.varied else 9)
    assert keys == sorted(keys, key=keys.index)
    assert len({row.tobytes() for stack in stacks for row in stack.deltas}) == 4100


def test_full_survey_follows_the_quasar_density_and_the_mask_probability():
    survey = parse_survey({"count": 800_000, "masks": {}})
    plan = blocks(survey)
    assert max(block.count for block in plan) <= 2000
    assert [block.z_high for block in plan] == sorted(block.z_high for block in plan)
    z, expected = redshift_grid(survey)
    np.testing.assert_allclose(expected / expected[2], quasar_density(z) / 9.56459)
    counts = np.bincount([block.geometry_key for block in plan], [block.count for block in plan])
    assert scipy.stats.chisquare(counts, expected).pvalue > 1e-4
    masked = sum(count for block in plan for position, count in block.mask_runs if position is not None)
    assert abs(masked - 120_000) < 4 * np.sqrt(120_000 * 0.85)


def test_expected_geometries_are_those_of_the_spectra():
    survey = parse_survey({"count": 50, **NARROW})
    pairs = list(expected_geometries(survey))
    assert sum(number for _, number in pairs) == pytest.approx(50)
    for (expected, _), block in zip(pairs, blocks(survey), strict=True):
        [stack] = generate(survey, block)
        assert np.array_equal(expected.wavelength, stack.wavelength)
        assert np.array_equal(expected.ivar, stack.ivar)
        assert len(stack.ivar) in (1166, 1167)
        assert not expected.deltas.any()
