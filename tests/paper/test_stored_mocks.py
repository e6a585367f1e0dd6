"""The scratch files of mock spectra, and their stand-ins."""

from dataclasses import replace

import dense
import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.estimator import weighted
from qmle.forest import ForestStack
from qmle.paper.stored_mocks import accumulate_stored, read_batch, store_mocks, write_batch
from qmle.preparation.intake import as_stack
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

STACKS = [
    ForestStack(
        wavelength=4000.0 + np.arange(5),
        deltas=np.arange(10, dtype=np.float32).reshape(2, 5),
        ivar=np.ones(5),
        ids=np.array([1, 2**62 + 1]),
        z_qso=np.float32(2.5),
        **extra,
    )
    for extra in ({"resolution_sigma": 1 / 3}, {"resolution_matrix": np.ones((5, 3)), "source": "a\nb"})
]


@pytest.mark.parametrize("stacks", [STACKS, []])
def test_round_trip(tmp_path, stacks):
    write_batch(tmp_path / "a.mocks", iter(stacks))
    for read, written in zip(read_batch(tmp_path / "a.mocks"), stacks, strict=True):
        np.testing.assert_equal(vars(read), vars(written))
        assert read.deltas.dtype == np.float32


def test_truncation_anywhere_is_noticed(tmp_path):
    path = tmp_path / "a.mocks"
    write_batch(path, STACKS)
    whole = path.read_bytes()
    for damaged in [whole[:size] for size in range(0, len(whole), 7)] + [whole[:-50] + whole[-4:]]:
        path.write_bytes(damaged)
        with pytest.raises(QmleError, match=r"a\.mocks"):
            list(read_batch(path))


def test_missing_file(tmp_path):
    with pytest.raises(QmleError, match="cannot read"):
        list(read_batch(tmp_path / "a.mocks"))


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
