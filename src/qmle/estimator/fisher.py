"""The Fisher matrix on a frame: F_ab = ½ Tr(G_a K G_b K), with K = Eᵀ C⁻¹ E (paper, equation 7).

`frame.py` defines the frame E, its groups and the cores G. K is called the *gram*, since it is the Gram
matrix of the whitened frame. Only its upper triangle is read. Bins run in the order k + (k bands)·z.

A *block* is the part of K between two groups g and g′, which is all that F needs for their bins. Its
*coupling* is |K_gg′|² / (|K_gg| |K_g′g′|), without the spare envelopes. Where the coupling is weak, F is
small and needs few digits, so the block's last rows and columns are cut off.
See docs/explanation/fast-algorithm.md, "The Fisher matrix".
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import blas

from qmle.estimator.frame import Cores, Group
from qmle.numerics.block_traces import BLOCK, block_squares, block_traces, fill_gram
from qmle.numerics.simd import LANES
from qmle.units import Array

# For each of these limits that a block's coupling lies below, the block loses one more vector (LANES) of rows
# and columns, but at most one for each group that lies between its two. The same holds for its mirror part,
# between one group and the other's mirror image at −k.
_COUPLING_LIMITS = np.array([0.04, 0.012])


def block_fisher(blocks: Array, gram: Array, cores: Cores) -> Array:
    """F between the bins of the given blocks, shape (bins, bins). It is symmetric, and zero elsewhere."""
    return _traces(blocks, gram, gram, cores, cores)


def banded_fisher(whitened: Array, groups: list[Group], cores: Cores, threshold: float | None) -> Array:
    """F with only the diagonals near the main one, shape (bins, bins) (paper, section 4.4).

    Without a threshold, each bin keeps its neighbours in k and in z. With one, whole diagonals in k are
    added until every element of the last is below that share of √(F_aa F_bb).
    """
    bands = groups[-1].bands.stop
    group_of_band = [n for n, group in enumerate(groups) for _ in range(bands)[group.bands]]
    gram = np.zeros((len(whitened), len(whitened)), np.float32)
    fisher = np.zeros((len(cores.scale), len(cores.scale)))
    done: set[tuple[int, int]] = set()
    diagonals = min(2, bands) if threshold is None else bands
    for reach in range(diagonals):
        # This diagonal couples bands that lie `reach` apart. Their groups' blocks may be done already.
        needed = set(zip(group_of_band, group_of_band[reach:], strict=False))
        pairs = sorted(needed - done)
        done.update(pairs)
        if pairs:
            blocks = filled_blocks(_in_cheaper_order(np.array(pairs), cores), whitened, gram, groups, cores)
            fisher += block_fisher(blocks, gram, cores)
        if threshold is not None and _diagonal_is_below(threshold, fisher, bands, reach):
            break
    z, k = np.divmod(np.arange(len(fisher)), bands)
    k_distance = abs(k[:, None] - k)
    if threshold is not None:
        return fisher * (k_distance <= reach)
    return fisher * (k_distance + abs(z[:, None] - z) <= 1)


def mixed_fisher(gram: Array, other_gram: Array, groups: list[Group], cores: Cores) -> Array:
    """½ Tr(G_a K G_b K̄) for two grams K and K̄, as a pair of exposures has. It is symmetric in a and b."""
    blocks = _blocks_of(upper_pairs(cores), _couplings(gram, other_gram, groups, cores), groups)
    return _traces(blocks, gram, other_gram, cores, cores)


def cross_fisher(
    gram: Array, groups: list[Group], cores: Cores, fine: Cores, other_gram: Array | None = None
) -> Array:
    """F between two sets of cores on one frame, shape (bins of `cores`, bins of `fine`).

    With `other_gram` as K̄, it is ½ Tr(G_a K G_b K̄).
    """
    other_gram = gram if other_gram is None else other_gram
    every_pair = np.argwhere(np.ones((len(groups), len(groups))))
    blocks = _blocks_of(every_pair, _couplings(gram, other_gram, groups, cores), groups)
    return _traces(blocks, gram, other_gram, cores, fine)


def frame_gram(whitened: Array) -> Array:
    """The whole upper triangle of K = Y Yᵀ, where the rows of Y are those of the whitened frame."""
    return blas.ssyrk(1.0, whitened.T, trans=1, lower=1).T


def filled_blocks(pairs: Array, whitened: Array, gram: Array, groups: list[Group], cores: Cores) -> Array:
    """For each pair of groups, choose how much of its block to use, and compute that much into `gram`.

    `pairs` has the shape (pairs, 2). Returns one `BLOCK` for each.
    """
    # The shortest form of each block is enough to measure its coupling, which tells how much more it needs.
    shortest = _blocks_of(pairs, np.zeros((2, len(groups), len(groups))), groups)
    fill_gram(whitened, shortest, cores.stacks, gram)
    blocks = _blocks_of(pairs, _couplings(gram, gram, groups, cores), groups)
    fill_gram(whitened, blocks, cores.stacks, gram, done=shortest)
    return blocks


def upper_pairs(cores: Cores) -> Array:
    """The indices of every pair of groups, each pair once, shape (pairs, 2)."""
    return _in_cheaper_order(_triangle_indices(len(cores.stacks)), cores)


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
    """Whether F_ab < threshold × √(F_aa F_bb) in magnitude for all bands that lie `reach` apart.

    F is summed over z first, so that a z bin which the forest barely touches does not decide.
    """
    by_band = fisher.reshape(-1, bands, len(fisher) // bands, bands).sum(axis=(0, 2))
    root = np.sqrt(by_band.diagonal())
    limit = threshold * root[reach:] * root[: bands - reach]
    return bool((abs(by_band.diagonal(reach)) < limit).all())


@lru_cache(maxsize=64)
def _triangle_indices(groups: int) -> Array:
    return np.transpose(np.triu_indices(groups))


def _in_cheaper_order(pairs: Array, cores: Cores) -> Array:
    """The same pairs of groups, each in the order in which its traces take fewer operations."""
    count, width = cores.stacks["count"][pairs], cores.stacks["width"][pairs]
    cost_on_the_left = count * (2 * width + width[:, ::-1])
    is_in_order = cost_on_the_left[:, :1] <= cost_on_the_left[:, 1:]
    return np.where(is_in_order, pairs, pairs[:, ::-1])


def _couplings(gram: Array, other_gram: Array, groups: list[Group], cores: Cores) -> Array:
    """The coupling of every block, and twice that of its mirror part alone, shape (2, groups, groups).

    Of two different grams, the larger coupling counts. It is NaN where K is zero, which lies below no limit.
    """
    if other_gram is not gram:
        return np.maximum(
            _couplings(gram, gram, groups, cores), _couplings(other_gram, other_gram, groups, cores)
        )
    direct, mirror = block_squares(gram, cores.stacks, np.array([2 * group.spare for group in groups]))
    whole = direct + mirror
    norms = np.sqrt(whole.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.array([whole, 2 * mirror]) / (norms[:, None] * norms)


def _blocks_of(pairs: Array, couplings: Array, groups: list[Group]) -> Array:
    """One `BLOCK` for each row of `pairs`, cut as far as its `couplings` allow."""
    left, right = pairs.T
    limits_passed = (couplings[:, left, right, None] < _COUPLING_LIMITS).sum(axis=-1)
    clearance = np.array([group.clearance for group in groups])
    groups_between = np.maximum(abs(left - right) - 1, 0)
    groups_to_mirror_image = (clearance[left] + clearance[right]).astype(int)
    direct_cut, mirror_cut = LANES * np.minimum(limits_passed, [groups_between, groups_to_mirror_image])
    blocks = np.empty(len(pairs), BLOCK)
    blocks["left"] = left
    blocks["right"] = right
    blocks["direct_cut"] = direct_cut
    blocks["mirror_cut"] = np.maximum(mirror_cut, direct_cut)
    return blocks
