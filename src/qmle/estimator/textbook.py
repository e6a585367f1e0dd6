"""The sums of one geometry as the paper's section 3.1 lays them out: mode `exact`."""

import numpy as np

from qmle.errors import QmleError
from qmle.estimator.bands import Bands
from qmle.estimator.fast import PieceSums
from qmle.estimator.inverse_covariance import Covariance, Weights
from qmle.estimator.stopwatch import Stopwatch
from qmle.numerics.pixel_pairs import mirror
from qmle.units import Array

MOST_BYTES = 16 * 2**30


def check_memory(bands: Bands) -> None:
    """Every Q is held at once, as the paper suggests. Refuse before that memory is taken."""
    doubles_a_triangle = len(bands.geometry.v) ** 2 / 2
    needed = 8 * doubles_a_triangle * np.prod(bands.shape)
    if needed > MOST_BYTES:
        raise QmleError(
            f"`fisher: exact` needs {needed / 2**30:.0f} GiB for a forest of {len(bands.geometry.v)} pixels; "
            f"the limit is {MOST_BYTES // 2**30} GiB. Use `fisher: fast`, or `chunks`"
        )


def textbook_sums(
    bands: Bands,
    deltas: Array,
    covariance: Covariance,
    watch: Stopwatch,
    *,
    tridiagonal: Stopwatch | None = None,
) -> PieceSums:
    """`tridiagonal` times the Fisher step of the paper's own tridiagonal scheme, beside the full one."""
    assert covariance.signal is not None
    size = int(np.prod(bands.shape))
    pixels = deltas.shape[1]
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, with A's off-diagonal doubled.
    upper = np.triu(np.ones((pixels, pixels), bool))
    doubling = (2 - np.eye(pixels))[upper]
    signal = covariance.signal[upper]
    y = deltas @ covariance.weights.inverse

    derivatives = np.empty((size, len(signal)))
    each_d = np.empty((len(deltas), size))
    b = np.empty(size)
    t = np.empty(size)
    fisher = np.zeros((size, size))
    for a in range(size):
        with watch.step("Q matrices"):
            q = derivative_matrix(bands, a)
            derivatives[a] = q[upper]
        with watch.step("weighted Q matrices"):
            weighted = covariance.weights.around(q)  # C⁻¹ Q C⁻¹
        with watch.step("d, b and t"):
            packed = weighted[upper] * doubling
            each_d[:, a] = np.sum((y @ q) * y, axis=1)  # Equation 4.
            b[a] = weighted.diagonal() @ bands.geometry.noise  # Equation 5.
            t[a] = packed @ signal  # Equation 6.
        if tridiagonal is not None:
            with tridiagonal.step("Fisher traces"):
                for other in _earlier_neighbours(a, bands.geometry.bands):
                    fisher[a, other] = derivatives[other] @ packed / 2
        with watch.step("Fisher traces"):  # Equation 7.
            fisher[a, : a + 1] = derivatives[: a + 1] @ packed / 2
    fisher += np.tril(fisher, -1).T

    shape = bands.shape
    by_bin = each_d.reshape(-1, *shape)
    return PieceSums(
        d=by_bin.sum(axis=0),
        b=b.reshape(shape),
        t=t.reshape(shape),
        fisher=fisher.reshape(*shape, *shape),
        each_d=by_bin,
    )


def textbook_d(bands: Bands, deltas: Array, weights: Weights) -> Array:
    """d of each forest alone, shape (forests, z, k)."""
    y = deltas @ weights.inverse
    each_d = [np.sum((y @ derivative_matrix(bands, a)) * y, axis=1) for a in range(np.prod(bands.shape))]
    return np.transpose(each_d).reshape(-1, *bands.shape)


def derivative_matrix(bands: Bands, a: int) -> Array:
    """Q_a in full, with a = k + (k bands)·z among the bins that the geometry touches."""
    theta = np.zeros(bands.shape)
    theta.flat[a] = 1
    return mirror(bands.combination(theta))


def _earlier_neighbours(a: int, k_bands: int) -> list[int]:
    """The bin itself, and those before it in k and in z."""
    z, k = divmod(a, k_bands)
    neighbours = [a]
    if k > 0:
        neighbours.append(a - 1)
    if z > 0:
        neighbours.append(a - k_bands)
    return neighbours
