"""How much of each block of K is worth its cost. Between groups that hardly couple, F needs few digits.

Two groups' coupling is |K_gg′|² / (|K_gg| |K_g′g′|), without the spare envelopes.
"""

from functools import lru_cache

import numpy as np

from qmle.estimator.cores import Cores
from qmle.estimator.frame import Group
from qmle.numerics.block_grams import fill_gram
from qmle.numerics.block_traces import BLOCK, block_squares
from qmle.numerics.envelopes import SPARE
from qmle.numerics.simd import LANES
from qmle.units import Array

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
