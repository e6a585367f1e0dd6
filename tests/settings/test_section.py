"""The one parser of settings that turn something on or off."""

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.settings import parse_settings
from qmle.settings.estimation import CrossExposure
from qmle.settings.section import as_switch

ON = [True, np.True_, "true", "True", "yes", "on", " ON "]
OFF = [False, np.False_, "false", "FALSE", "no", "off", " No "]


@pytest.mark.parametrize("value", ON)
def test_every_spelling_of_on(value):
    assert as_switch(value) is True
    assert parse_settings({"cross_exposure": value}).cross_exposure == CrossExposure()


@pytest.mark.parametrize("value", OFF)
def test_every_spelling_of_off(value):
    assert as_switch(value) is False
    settings = parse_settings({"cross_exposure": value, "marginalize": value, "bootstrap": value})
    assert settings.cross_exposure is None
    assert settings.marginalize.log_wavelength_order is None
    assert settings.bootstrap.realizations == 0


@pytest.mark.parametrize("value", [None, "none", "", 0, 1, 1.0, "0", "1", "y", "on.txt", [], {}, [True]])
def test_nothing_else_is_a_switch(value):
    assert as_switch(value) is None


@pytest.mark.parametrize("value", [None, "none", "null", "~"])
def test_an_empty_value_turns_an_optional_section_off(value):
    assert parse_settings({"cross_exposure": value}).cross_exposure is None


def test_the_keys_of_an_optional_section_turn_it_on():
    assert parse_settings({"cross_exposure": {"min_overlap": 0.9}}).cross_exposure.min_overlap == 0.9


@pytest.mark.parametrize("value", ON + OFF)
def test_a_switch_is_no_number(value):
    with pytest.raises(QmleError, match="setting chunks: must be a number"):
        parse_settings({"chunks": value})
