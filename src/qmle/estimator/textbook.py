"""The sums of one piece with every Q written out, as in the paper's section 3.1: the mode `exact`."""

import numpy as np

from qmle.errors import QmleError
from qmle.estimator.bands import Bands
from qmle.estimator.fast import PieceSums
from qmle.estimator.inverse_covariance import Covariance, Weights
from qmle.estimator.stopwatch import Stopwatch
from qmle.numerics.pixel_pairs import mirror
from qmle.settings import Settings
from qmle.units import Array

MOST_BYTES = 16 * 2**30
"""The most memory that the matrices of one piece may take, in the mode `exact` or with `cross_exposure`."""

# The mode `exact` builds its Q matrices on the lag grid of this accuracy, which leaves errors near 1e-8.
_EXACT_ACCURACY = 4


def textbook_sums(
    bands: Bands,
    deltas: Array,
    covariance: Covariance,
    watch: Stopwatch,
    *,
    tridiagonal: Stopwatch | None = None,
) -> PieceSums:
    """d, b, t and F (paper, equations 4 to 7) of the forests `deltas`, shape (forests, pixels).

    If the stopwatch `tridiagonal` is given, the Fisher step of the paper's tridiagonal scheme is also run and
    timed on it. The result is the same.
    """
    assert covariance.signal is not None
    size = int(np.prod(bands.shape))
    pixels = deltas.shape[1]
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, with A's off-diagonal doubled.
    upper = np.triu(np.ones((pixels, pixels), bool))
    doubling = (2 - np.eye(pixels))[upper]
    signal = covariance.signal[upper]
    y = deltas @ covariance.weights.inverse  # C⁻¹ δ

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
    """The d of each forest (paper, equation 4), shape (forests, z, k)."""
    y = deltas @ weights.inverse
    each_d = [np.sum((y @ derivative_matrix(bands, a)) * y, axis=1) for a in range(np.prod(bands.shape))]
    return np.transpose(each_d).reshape(-1, *bands.shape)


def derivative_matrix(bands: Bands, a: int) -> Array:
    """Q_a in full (paper, equation 14), with a = k + (k bands)·z among the bins that the geometry touches."""
    theta = np.zeros(bands.shape)
    theta.flat[a] = 1
    return mirror(bands.combination(theta))


def with_accuracy_of_mode(settings: Settings) -> Settings:
    """The settings with the `accuracy` that their mode works at: `exact` has a higher one of its own."""
    if settings.fisher != "exact":
        return settings
    return settings.model_copy(update={"accuracy": _EXACT_ACCURACY})


def check_memory(bands: Bands) -> None:
    """Refuse a piece whose Q matrices would take too much memory. All are held at once, as in the paper."""
    doubles_per_triangle = len(bands.geometry.v) ** 2 / 2
    needed = 8 * doubles_per_triangle * np.prod(bands.shape)
    if needed > MOST_BYTES:
        raise QmleError(
            f"`fisher: exact` needs {needed / 2**30:.0f} GiB for a forest of {len(bands.geometry.v)} pixels; "
            f"the limit is {MOST_BYTES // 2**30} GiB. Use `fisher: fast`, or `chunks`"
        )


def _earlier_neighbours(a: int, k_bands: int) -> list[int]:
    """The index of bin `a`, and those of its neighbours at the next lower k and z, where it has them."""
    z, k = divmod(a, k_bands)
    neighbours = [a]
    if k > 0:
        neighbours.append(a - 1)
    if z > 0:
        neighbours.append(a - k_bands)
    return neighbours
