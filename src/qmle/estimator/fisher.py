"""F_ab = ½ Tr(G_a K G_b K) with K = Eᵀ C⁻¹ E. Each pair of groups touches one block of K."""

from functools import lru_cache

import numpy as np
from scipy.linalg import blas

from qmle.estimator.frame import Cores, Group
from qmle.numerics.block_traces import BLOCK, block_squares, block_traces, fill_gram
from qmle.numerics.envelopes import SPARE
from qmle.numerics.simd import LANES
from qmle.units import Array

# MERGED: F_ab = ½ Tr(G_a K G_b K) with K = Eᵀ C⁻¹ E. Each pair of groups touches one block of K.
# MERGED: Bins here run in the order k + (k bands)·z. Of K only the upper triangle is read.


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


# MERGED: How much of each block of K is worth its cost. Between groups that hardly couple, F needs few digits.
# MERGED: Two groups' coupling is |K_gg′|² / (|K_gg| |K_g′g′|), without the spare envelopes.

# Below each of these couplings one more vector of columns is left out, but at most one for each group that
# lies between the two. The same holds between a group and the other's mirror image at −k.
_COUPLING_LIMITS = np.array([0.04, 0.012])


def filled_blocks(pairs: Array, whitened: Array, gram: Array, groups: list[Group], cores: Cores) -> Array:
    """A `BLOCK` for each pair of groups. `gram` gets as much of K as they need, from the whitened frame."""
    shortest = blocks_of(pairs, np.zeros((2, len(groups), len(groups))), groups)
    fill_gram(whitened, shortest, cores.stacks, gram)
    blocks = blocks_of(pairs, couplings_of(gram, gram, cores), groups)
    fill_gram(whitened, blocks, cores.stacks, gram, done=shortest)
    return blocks


def upper_pairs(cores: Cores) -> Array:
    """Every pair of groups once, shape (pairs, 2)."""
    return in_cheaper_order(_upper_pairs(len(cores.stacks)), cores)


@lru_cache(maxsize=64)
def _upper_pairs(groups: int) -> Array:
    return np.transpose(np.triu_indices(groups))


def in_cheaper_order(pairs: Array, cores: Cores) -> Array:
    """The same pairs, each with the group on the left that costs less there."""
    count, width = cores.stacks["count"][pairs], cores.stacks["width"][pairs]
    cost_on_the_left = count * (2 * width + width[:, ::-1])
    return np.where(cost_on_the_left[:, :1] <= cost_on_the_left[:, 1:], pairs, pairs[:, ::-1])


def couplings_of(gram: Array, other_gram: Array, cores: Cores) -> Array:
    """Of whole blocks, and of twice their mirror parts: shape (2, groups, groups). The larger gram's counts.

    They are NaN where K is zero, which passes no limit.
    """
    if other_gram is not gram:
        return np.maximum(couplings_of(gram, gram, cores), couplings_of(other_gram, other_gram, cores))
    direct, mirror = block_squares(gram, cores.stacks, spare=2 * SPARE)
    whole = direct + mirror
    norms = np.sqrt(whole.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.array([whole, 2 * mirror]) / (norms[:, None] * norms)


def blocks_of(pairs: Array, couplings: Array, groups: list[Group]) -> Array:
    """A `BLOCK` for each pair of groups, shape (pairs, 2)."""
    left, right = pairs.T
    limits_passed = (couplings[:, left, right, None] < _COUPLING_LIMITS).sum(axis=-1)
    clearance = np.array([group.clearance for group in groups])
    groups_between = [np.maximum(abs(left - right) - 1, 0), (clearance[left] + clearance[right]).astype(int)]
    direct_cut, mirror_cut = LANES * np.minimum(limits_passed, groups_between)
    blocks = np.empty(len(pairs), BLOCK)
    blocks["left"] = left
    blocks["right"] = right
    blocks["direct_cut"] = direct_cut
    blocks["mirror_cut"] = np.maximum(mirror_cut, direct_cut)
    return blocks
