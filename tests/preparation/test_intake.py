"""Merging forests of equal geometry in a buffer of limited size."""

import numpy as np
import pytest

from qmle import Forest
from qmle.preparation import intake
from qmle.preparation.exposure_groups import ExposureGroup, merge_equal_groups

PIXELS = 10


def forest(id_, ivar, **fields):
    wavelength = 4000.0 + np.arange(PIXELS)
    return Forest(
        wavelength=wavelength, delta=np.full(PIXELS, id_), ivar=np.full(PIXELS, ivar), id=id_, **fields
    )


@pytest.mark.parametrize(
    ("limit", "value", "ids"),
    [
        ("_BUFFER_GEOMETRIES", 3, [[0, 2, 4], [1], [3]]),
        ("_BUFFER_GEOMETRIES", 2, [[0, 2], [1], [3], [4]]),
        ("_BUFFER_BYTES", 2 * 8 * PIXELS, [[0, 2], [1], [3], [4]]),
    ],
)
def test_the_oldest_geometry_leaves_a_full_buffer(monkeypatch, limit, value, ids):
    monkeypatch.setattr(intake, limit, value)
    forests = [forest(id_, ivar) for id_, ivar in enumerate([1, 2, 1, 3, 1])]
    stacks = list(intake.stack_equal_geometries(forests))
    assert [stack.ids.tolist() for stack in stacks] == ids
    assert [stack.deltas[:, 0].tolist() for stack in stacks] == ids


def test_exposure_groups_merge_whatever_their_exposures_numbers():
    def group(id_, ivars):
        exposures = [forest(id_, ivar, exposure=10 * id_ + index) for index, ivar in enumerate(ivars)]
        return ExposureGroup.of(map(intake.as_stack, exposures))

    merged = list(merge_equal_groups([group(1, [1, 2]), group(2, [2, 1]), group(3, [1, 2])]))
    assert [each.ids.tolist() for each in merged] == [[1, 3], [2]]
    assert [stack.deltas[:, 0].tolist() for stack in merged[0].exposures] == [[1, 3], [1, 3]]
