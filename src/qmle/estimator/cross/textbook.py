"""The sums over pairs of exposures with every q written out, in double precision: mode `exact`."""

from collections.abc import Sequence

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.cross.products import Product
from qmle.estimator.cross.weights import WeightedExposure
from qmle.estimator.fast import PieceSums
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import derivative_matrix
from qmle.units import Array


def textbook_pair_sums(
    bands: Bands,
    signal: Array,
    products: Sequence[Product],
    exposures: Sequence[WeightedExposure],
    watch: Stopwatch,
) -> PieceSums:
    """The sums of `fast_pair_sums`."""
    weights = [product.factors([each.weight_matrix for each in exposures]) for product in products]
    data = [product.factors([each.weighted_data for each in exposures]) for product in products]
    size, pixels = int(np.prod(bands.shape)), len(signal)
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, doubled off the diagonal.
    upper = np.triu(np.ones((pixels, pixels), bool))
    twice = (2 - np.eye(pixels))[upper]
    derivatives = np.empty((size, len(twice)))
    each_d = np.empty((len(exposures[0].weighted_data), size))
    t, fisher = np.empty(size), np.zeros((size, size))
    for a in range(size):
        with watch.step("Q matrices"):
            q = derivative_matrix(bands, a)
            derivatives[a] = q[upper]
        with watch.step("weighted Q matrices"):
            one_way = np.sum([left @ q @ right for left, right in weights], axis=0)
            weighted = (one_way + one_way.T)[upper] * twice
        with watch.step("d, b and t"):
            each_d[:, a] = 2 * sum(np.sum((left @ q) * right, axis=1) for left, right in data)
            t[a] = weighted @ signal[upper]
        with watch.step("Fisher traces"):
            fisher[a, : a + 1] = derivatives[: a + 1] @ weighted / 2
    fisher += np.tril(fisher, -1).T
    shape = bands.shape
    by_bin = each_d.reshape(-1, *shape)
    return PieceSums(by_bin.sum(axis=0), np.zeros(shape), t.reshape(shape), fisher.reshape(shape * 2), by_bin)
