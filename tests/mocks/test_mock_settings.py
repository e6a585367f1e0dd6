"""What the settings of all kinds of mocks share."""

import subprocess
import sys

import pytest

from qmle.errors import QmleError
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.echelle_settings import HighResolutionMocks
from qmle.mocks.raw_settings import RawMocks


@pytest.mark.parametrize("kind", [MockSurvey, RawMocks, HighResolutionMocks])
def test_every_kind_checks_its_seed_and_its_redshift_range(kind):
    assert kind.from_mapping({}).seed == 0
    with pytest.raises(QmleError, match="setting seed"):
        kind.from_mapping({"seed": -1})
    with pytest.raises(QmleError, match="z_qso_min: it is above z_qso_max"):
        kind.from_mapping({"z_qso_min": 3, "z_qso_max": 2.5})


@pytest.mark.parametrize(
    ("kind", "key"), [(MockSurvey, "exposures"), (RawMocks, "bal"), (HighResolutionMocks, "metals")]
)
def test_a_word_switches_an_effect(kind, key):
    for word in (True, "true", "Yes", "on"):
        assert kind.from_mapping({key: word}) == kind.from_mapping({key: {}})
    for word in (False, "False", "no", "off", "none"):
        assert getattr(kind.from_mapping({key: word}), key) is None


@pytest.mark.parametrize("word", [True, "True", "yes", "on", "y", "t", 1, "1"])
def test_varied_mocks_have_masks_however_true_is_written(word):
    assert MockSurvey.from_mapping({"varied": word}).masks.bad_pixel_fraction == 0.01


def test_the_settings_import_neither_scipy_nor_numba():
    code = """
import sys
from qmle.mocks import delta_settings, echelle_settings, raw_settings
print(sorted({"scipy", "numba"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
