"""F_ab = ½ Tr(G_a K G_b K) with K = Eᵀ C⁻¹ E. Each pair of groups touches one block of K.

Matrices here run in the order z + (z bins)·k, as the cores do. Of K only the upper triangle is read.
"""

import numpy as np
from scipy.linalg import blas

from qmle.estimator.frame import Cores, Group
from qmle.numerics.block_traces import BLOCK, block_squares, block_traces
from qmle.numerics.envelopes import SPARE
from qmle.numerics.pairs import mirror
from qmle.numerics.simd import LANES
from qmle.units import Array

# Between groups that hardly couple, F is small and needs few digits, so their last envelopes are left out.
# The coupling is |K_gg′|² / (|K_gg| |K_g′g′|) without the spare envelopes. Below each of these limits one
# more vector of columns goes, but at most one for each group that lies between the two.
_COUPLING_LIMITS = np.array([0.04, 0.012])


def frame_gram(whitened: Array) -> Array:
    """The upper triangle of K, from the whitened frame."""
    return blas.ssyrk(1.0, whitened.T, trans=1, lower=1).T


def full_fisher(gram: Array, groups: list[Group], cores: Cores) -> Array:
    return mixed_fisher(gram, gram, groups, cores)


def mixed_fisher(gram: Array, other_gram: Array, groups: list[Group], cores: Cores) -> Array:
    """½ Tr(G_a K G_b K̄), which is symmetric in a and b."""
    upper_pairs = np.argwhere(np.tri(len(groups), dtype=bool).T)
    return _symmetric_traces(upper_pairs, gram, other_gram, cores)


def cross_fisher(
    gram: Array, groups: list[Group], cores: Cores, fine: Cores, other_gram: Array | None = None
) -> Array:
    """F between two sets of cores on one frame."""
    other_gram = gram if other_gram is None else other_gram
    every_pair = np.argwhere(np.ones((len(groups), len(groups))))
    return _traces(_blocks(every_pair, gram, other_gram, cores), gram, other_gram, cores, fine)


def banded_fisher(whitened: Array, groups: list[Group], cores: Cores, threshold: float | None) -> Array:
    """The paper's section 4.4.

    Without a threshold, each bin keeps its neighbours in k and in z. With one, whole diagonals in k are
    added until every element of one is below that share of √(F_aa F_bb).
    """
    bands = groups[-1].bands.stop
    z_bins = len(cores.scale) // bands
    group_of = [n for n, group in enumerate(groups) for _ in range(bands)[group.bands]]
    gram = np.zeros((len(whitened), len(whitened)), np.float32)
    fisher = np.zeros((len(cores.scale), len(cores.scale)))
    done: set[tuple[int, int]] = set()
    for reach in range(min(2, bands) if threshold is None else bands):
        pairs = sorted(set(zip(group_of, group_of[reach:], strict=False)) - done)
        done.update(pairs)
        for left, right in pairs:
            rows, columns = groups[left].columns, groups[right].columns
            gram[rows, columns] = whitened[rows] @ whitened[columns].T
        if pairs:
            fisher += _symmetric_traces(np.array(pairs), gram, gram, cores)
        if threshold is not None and _diagonal_is_below(threshold, fisher, bands, reach):
            break
    k, z = np.divmod(np.arange(len(fisher)), z_bins)
    k_distance = abs(k[:, None] - k)
    if threshold is not None:
        return fisher * (k_distance <= reach)
    return fisher * (k_distance + abs(z[:, None] - z) <= 1)


def quadratic_forms(amplitudes: Array, groups: list[Group], cores: Cores) -> Array:
    """aᵀ G a for each core and each column a of `amplitudes`, shape (forests, cores)."""
    forms = []
    for group, block in zip(groups, cores.blocks, strict=True):
        own = amplitudes[group.columns]  # (columns, forests)
        products = (block.reshape(-1, len(own)) @ own).reshape(len(block), *own.shape)
        forms.append(np.einsum("acf,cf->af", products, own))
    return np.concatenate(forms).T * cores.scale


def by_z_then_k(matrix: Array, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
    """From the cores' order to the shape (z, k, z, k), given each side's (z bins, k bands)."""
    return matrix.reshape(*rows[::-1], *columns[::-1]).transpose(1, 0, 3, 2)


def _symmetric_traces(pairs: Array, gram: Array, other_gram: Array, cores: Cores) -> Array:
    """F between the given pairs of groups and their mirror images. Each is taken in its cheaper order."""
    count, width = cores.stacks["count"][pairs], cores.stacks["width"][pairs]
    cost_on_the_left = count * (2 * width + width[:, ::-1])
    ordered = np.where(cost_on_the_left[:, :1] <= cost_on_the_left[:, 1:], pairs, pairs[:, ::-1])
    traces = _traces(_blocks(ordered, gram, other_gram, cores), gram, other_gram, cores, cores)
    for _, count, _, _, first in cores.stacks.tolist():
        traces[first : first + count, first : first + count] /= 2  # These are their own mirror images.
    return traces + traces.T


def _blocks(pairs: Array, gram: Array, other_gram: Array, cores: Cores) -> Array:
    """For each pair of groups, shape (pairs, 2), the part of their block of K that is worth its cost."""
    coupling = _coupling(gram, cores)
    if other_gram is not gram:
        coupling = np.maximum(coupling, _coupling(other_gram, cores))
    left, right = pairs.T
    limits_passed = (coupling[left, right, None] < _COUPLING_LIMITS).sum(axis=1)
    groups_between = np.maximum(abs(left - right) - 1, 0)
    left_out = LANES * np.minimum(limits_passed, groups_between)
    blocks = np.empty(len(pairs), BLOCK)
    blocks["left"] = left
    blocks["right"] = right
    blocks["rows"] = cores.stacks["width"][left] - left_out
    blocks["columns"] = cores.stacks["width"][right] - left_out
    return blocks


def _coupling(gram: Array, cores: Cores) -> Array:
    """Shape (groups, groups). It is NaN where K is zero, which passes no limit."""
    squares = mirror(block_squares(gram, cores.stacks, spare=2 * SPARE))
    norms = np.sqrt(squares.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        return squares / np.outer(norms, norms)


def _traces(blocks: Array, gram: Array, other_gram: Array, left: Cores, right: Cores) -> Array:
    """F in the given blocks, and zero elsewhere."""
    sides = (left.values, left.stacks), (right.compact, right.stacks)
    if other_gram is gram:
        traces = block_traces(blocks, (gram, gram), *sides)
    else:
        traces = block_traces(blocks, (gram, other_gram), *sides)
        traces = (traces + block_traces(blocks, (other_gram, gram), *sides)) / 2
    traces *= left.scale[:, None]
    traces *= right.scale / 2
    return traces


def _diagonal_is_below(threshold: float, fisher: Array, bands: int, reach: int) -> bool:
    """F is summed over z, so that a bin which the forest barely touches does not decide."""
    by_band = fisher.reshape(bands, -1, bands, len(fisher) // bands).sum(axis=(1, 3))
    root = np.sqrt(by_band.diagonal())
    return bool((abs(by_band.diagonal(reach)) < threshold * root[reach:] * root[: bands - reach]).all())
