"""The default F keeps a margin to its tolerance, on fresh surveys of the kinds in the reference cases."""

import dense
import pytest
import reference_kinds

from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

TOLERANCE = 1e-3
# Of the first seeds of each kind, these were the hardest for a frame with twelve spare envelopes throughout.
# In ("desi_matrix", 8), one forest fills the top bands, and ends 15 pixels beyond a z bin's centre.
SURVEYS = [("desi_matrix", 8), ("desi_matrix", 9), ("desilite", 4), ("boss", 5), ("desi_sv", 1)]


@pytest.mark.parametrize(("kind", "seed"), SURVEYS)
def test_the_default_fisher_matrix_uses_under_seven_tenths_of_its_tolerance(kind, seed):
    forests, keys = reference_kinds.survey(kind, seed), reference_kinds.KEYS[kind]
    settings = parse_settings(keys)
    expected = accumulate(forests, parse_settings(keys | {"accuracy": 3})).fisher
    found = accumulate(forests, settings).fisher
    assert 0 < dense.fisher_error(found, expected, settings.bins.shape) < 0.7 * TOLERANCE
