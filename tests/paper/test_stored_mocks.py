from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle.estimator import weighted
from qmle.paper.stored_mocks import accumulate_stored, store_mocks
from qmle.preparation.intake import as_stack
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings


@pytest.mark.parametrize(
    ("change", "is_condensed"),
    [({}, True), ({"chunks": 2, "min_pixels": 10}, False), ({"bootstrap": 10}, False)],
)
def test_stand_ins_give_the_sums_of_the_spectra_themselves(tmp_path, monkeypatch, change, is_condensed):
    rng = np.random.default_rng(0)
    forest = dense.random_forest(rng, matrix=False)
    forest = replace(forest, ivar=np.full(len(forest.ivar), 4.0))
    stack = replace(as_stack(forest), deltas=rng.normal(0, 0.5, (600, len(forest.ivar))), ids=np.arange(600))
    settings = parse_settings(dense.SMALL | {"keep_quasar_groups": False} | change)
    theta = np.full(settings.bins.shape, 0.1)
    expected = accumulate([stack], settings, theta)

    files = [tmp_path / "batch.mocks", tmp_path / "batch.stand_ins"]
    store_mocks(files, [replace(stack, cards={})])
    summed, sum_squares = [], weighted.summed_squares
    monkeypatch.setattr(weighted, "summed_squares", lambda *given: summed.append(1) or sum_squares(*given))
    found = accumulate_stored(files, settings, theta)
    assert bool(summed) != is_condensed
    assert found.forests == 600
    np.testing.assert_allclose(found.d, expected.d, rtol=1e-9)
    np.testing.assert_array_equal([found.b, found.t], [expected.b, expected.t])
    np.testing.assert_array_equal(found.diagnostics.chi2_counts, expected.diagnostics.chi2_counts)
