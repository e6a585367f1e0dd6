"""The sums of one geometry as the paper's section 3.1 lays them out: mode `exact`."""

import numpy as np

from qmle.errors import QmleError
from qmle.estimator.bands import Bands
from qmle.estimator.covariance import Covariance
from qmle.estimator.fast import PieceSums
from qmle.estimator.stopwatch import Stopwatch
from qmle.numerics.pairs import mirror
from qmle.units import Array

MOST_BYTES = 16 * 2**30


def check_memory(bands: Bands) -> None:
    """Every Q is held at once, as the paper suggests. Refuse before that memory is taken."""
    needed = 4 * np.prod(bands.shape) * len(bands.geometry.v) ** 2
    if needed > MOST_BYTES:
        raise QmleError(
            f"`fisher: exact` needs {needed / 2**30:.0f} GiB for a forest of {len(bands.geometry.v)} pixels; "
            f"the limit is {MOST_BYTES // 2**30} GiB. Use `fisher: fast`, or `chunks`"
        )


def textbook_sums(
    bands: Bands, deltas: Array, covariance: Covariance, watch: Stopwatch, *, neighbours_only: bool = False
) -> PieceSums:
    """`neighbours_only` is the paper's own tridiagonal scheme, which is here so that it can be timed."""
    assert covariance.signal is not None
    geometry, weights = bands.geometry, covariance.weights
    size, pixels = int(np.prod(bands.shape)), len(geometry.v)
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, with A's diagonal halved.
    upper = np.triu(np.ones((pixels, pixels), bool))
    twice = (2 - np.eye(pixels))[upper]
    signal, y = covariance.signal[upper], deltas @ weights.inverse
    derivatives = np.empty((size, len(signal)))
    each_d, b, t, fisher = (
        np.empty((len(deltas), size)),
        np.empty(size),
        np.empty(size),
        np.zeros((size, size)),
    )
    for a in range(size):
        with watch.step("Q matrices"):
            q = mirror(bands.combination(np.eye(1, size, a).reshape(bands.shape)))
            derivatives[a] = q[upper]
        with watch.step("weighted Q matrices", double=4 * pixels**3):
            weighted = weights.around(q)
        with watch.step("d, b and t"):
            packed = weighted[upper] * twice
            each_d[:, a] = np.sum((y @ q) * y, axis=1)
            b[a], t[a] = np.diag(weighted) @ geometry.noise, packed @ signal
        with watch.step("Fisher traces"):
            if neighbours_only:
                for other in {a, a - (a % geometry.bands > 0), a - geometry.bands * (a >= geometry.bands)}:
                    fisher[a, other] = derivatives[other] @ packed / 2
            else:
                fisher[a, : a + 1] = derivatives[: a + 1] @ packed / 2
    fisher += np.tril(fisher, -1).T
    shape = bands.shape
    by_bin = each_d.reshape(-1, *shape)
    return PieceSums(
        by_bin.sum(axis=0), b.reshape(shape), t.reshape(shape), fisher.reshape(shape * 2), by_bin
    )
