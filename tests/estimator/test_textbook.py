"""What the mode `exact` changes in the settings. Its sums are tested in test_against_dense.py."""

import pytest

from qmle.estimator.textbook import with_accuracy_of_mode
from qmle.settings import parse_settings


@pytest.mark.parametrize("mode", ["fast", "tridiagonal"])
def test_the_fast_modes_keep_the_accuracy_that_was_given(mode):
    given = parse_settings({"fisher": mode, "accuracy": 2})
    assert with_accuracy_of_mode(given) == given


def test_the_exact_mode_has_an_accuracy_of_its_own():
    given = parse_settings({"fisher": "exact"})
    assert with_accuracy_of_mode(given).model_dump() == given.model_dump() | {"accuracy": 4}
