"""F_ab = ½ Tr(G_a K G_b K) with K = Eᵀ C⁻¹ E. Each pair of groups touches one block of K.

Bins here run in the order k + (k bands)·z. Of K only the upper triangle is read.
"""

import numpy as np
from scipy.linalg import blas

from qmle.estimator.blocks import blocks_of, couplings_of, filled_blocks, in_cheaper_order, upper_pairs
from qmle.estimator.cores import Cores
from qmle.estimator.frame import Group
from qmle.numerics.block_traces import block_traces
from qmle.units import Array


def frame_gram(whitened: Array) -> Array:
    """All the upper triangle of K, from the whitened frame."""
    return blas.ssyrk(1.0, whitened.T, trans=1, lower=1).T


def block_fisher(blocks: Array, gram: Array, cores: Cores) -> Array:
    """F in the given blocks and their transposes, and zero elsewhere."""
    return _traces(blocks, gram, gram, cores, cores)


def mixed_fisher(gram: Array, other_gram: Array, groups: list[Group], cores: Cores) -> Array:
    """½ Tr(G_a K G_b K̄), which is symmetric in a and b."""
    blocks = blocks_of(upper_pairs(cores), couplings_of(gram, other_gram, cores), groups)
    return _traces(blocks, gram, other_gram, cores, cores)


def cross_fisher(
    gram: Array, groups: list[Group], cores: Cores, fine: Cores, other_gram: Array | None = None
) -> Array:
    """F between two sets of cores on one frame."""
    other_gram = gram if other_gram is None else other_gram
    every_pair = np.argwhere(np.ones((len(groups), len(groups))))
    blocks = blocks_of(every_pair, couplings_of(gram, other_gram, cores), groups)
    return _traces(blocks, gram, other_gram, cores, fine)


def banded_fisher(whitened: Array, groups: list[Group], cores: Cores, threshold: float | None) -> Array:
    """The paper's section 4.4.

    Without a threshold, each bin keeps its neighbours in k and in z. With one, whole diagonals in k are
    added until every element of one is below that share of √(F_aa F_bb).
    """
    bands = groups[-1].bands.stop
    group_of = [n for n, group in enumerate(groups) for _ in range(bands)[group.bands]]
    gram = np.zeros((len(whitened), len(whitened)), np.float32)
    fisher = np.zeros((len(cores.scale), len(cores.scale)))
    done: set[tuple[int, int]] = set()
    for reach in range(min(2, bands) if threshold is None else bands):
        pairs = sorted(set(zip(group_of, group_of[reach:], strict=False)) - done)
        done.update(pairs)
        if pairs:
            blocks = filled_blocks(in_cheaper_order(np.array(pairs), cores), whitened, gram, groups, cores)
            fisher += block_fisher(blocks, gram, cores)
        if threshold is not None and _diagonal_is_below(threshold, fisher, bands, reach):
            break
    z, k = np.divmod(np.arange(len(fisher)), bands)
    k_distance = abs(k[:, None] - k)
    if threshold is not None:
        return fisher * (k_distance <= reach)
    return fisher * (k_distance + abs(z[:, None] - z) <= 1)


def _traces(blocks: Array, gram: Array, other_gram: Array, left: Cores, right: Cores) -> Array:
    """F in the given blocks, and zero elsewhere. With one set of cores, their transposes are filled too."""
    sides = left.in_real_form, right.in_compact_form
    traces = block_traces(blocks, (gram, other_gram), *sides, symmetric=left is right)
    if other_gram is not gram:
        traces = (traces + block_traces(blocks, (other_gram, gram), *sides, symmetric=left is right)) / 2
    fisher = traces.astype(float)
    fisher *= left.scale[:, None] / 2
    fisher *= right.scale
    return fisher


def _diagonal_is_below(threshold: float, fisher: Array, bands: int, reach: int) -> bool:
    """F is summed over z, so that a bin which the forest barely touches does not decide."""
    by_band = fisher.reshape(-1, bands, len(fisher) // bands, bands).sum(axis=(0, 2))
    root = np.sqrt(by_band.diagonal())
    return bool((abs(by_band.diagonal(reach)) < threshold * root[reach:] * root[: bands - reach]).all())
