"""What is subtracted with a side band, and the warnings about one that cannot be right."""

from dataclasses import replace

import desi_forests
import numpy as np
import pytest
from desi_forests import KEYS

import qmle

FORESTS = desi_forests.sample()
CORRECTED = {"correction": 0.05}


def scaled(forests, share):
    return [replace(f, delta=share * f.delta, ivar=f.ivar / share**2) for f in forests]


@pytest.fixture(scope="module")
def forest():
    return qmle.estimate(FORESTS, KEYS)


@pytest.fixture(scope="module")
def others():
    """Other spectra under the same IDs, as a true side band of these quasars has."""
    return [replace(f, id=same.id) for f, same in zip(desi_forests.sample(seed=1), FORESTS, strict=True)]


@pytest.fixture(scope="module")
def sideband(others):
    return qmle.estimate(scaled(others, 0.3), KEYS | {"fiducial": {"A": 0.007}})


def codes(result):
    return [warning.code for warning in result.warning_records]


def test_a_true_side_band_gets_no_warning(forest, sideband, others):
    assert qmle.subtract_sideband(forest, sideband).warnings == ()
    # Independent spectra of equal power are neither stronger nor the same.
    assert qmle.subtract_sideband(forest, qmle.estimate(others, KEYS)).warnings == ()


def test_the_side_bands_correction_is_not_subtracted(forest, sideband):
    corrected_forest, corrected_sideband = (qmle.apply_systematics(r, CORRECTED) for r in (forest, sideband))
    both = qmle.subtract_sideband(corrected_forest, corrected_sideband)
    np.testing.assert_allclose(both.power, forest.power - sideband.power + both.correction)
    assert both.warnings == ()
    alone = qmle.subtract_sideband(forest, corrected_sideband)
    np.testing.assert_allclose(alone.power, forest.power - sideband.power)
    assert codes(alone) == ["sideband_correction"]


def test_swapped_results_are_warned_of(forest, sideband):
    assert codes(qmle.subtract_sideband(sideband, forest)) == ["sideband_stronger"]


@pytest.mark.parametrize(
    ("spectra", "changes"),
    [
        (FORESTS, {"fiducial": {"A": 0.05}}),
        (FORESTS, {"fiducial": {"A": 0.07}, "keep_quasar_groups": False}),
        (FORESTS[:20], {}),
    ],
    ids=["another fiducial", "no groups of quasars", "some of the quasars"],
)
def test_the_forest_itself_is_warned_of(forest, spectra, changes):
    again = qmle.estimate(spectra, KEYS | changes)
    assert "sideband_is_forest" in codes(qmle.subtract_sideband(forest, again))


def test_a_side_band_with_another_label_of_blinding_is_warned_of(forest, sideband):
    def labelled(result, label):
        return replace(result, sums=replace(result.sums, blinded=True, blinding=label))

    mixed = qmle.subtract_sideband(labelled(forest, "desi_y3"), labelled(sideband, "desi_y1"))
    assert (mixed.blinding, codes(mixed)) == ("desi_y1 + desi_y3", ["mixed_blinding"])
    assert qmle.subtract_sideband(forest, labelled(sideband, "desi_y1")).warnings == ()
