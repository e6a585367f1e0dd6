"""Mock batch files."""

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.paper.stored_mocks import read_batch, write_batch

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
