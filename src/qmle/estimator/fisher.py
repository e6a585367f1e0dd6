"""F_ab = ½ Tr(G_a K G_b K) with K = Eᵀ C⁻¹ E. Each pair of groups touches one block of K.

Matrices here run in the order z + (z bins)·k, as the cores do.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from qmle.estimator.frame import Cores, Group
from qmle.numerics.pairs import mirror
from qmle.units import Array


def frame_gram(whitened: Array) -> Array:
    """The upper triangle of K, from the whitened frame."""
    return blas.ssyrk(1.0, whitened.T, trans=1, lower=1).T


def full_fisher(gram: Array, groups: list[Group], cores: Cores) -> Array:
    fisher, rows = np.zeros((len(cores.scale),) * 2), _rows(cores)
    for n, group in enumerate(groups):
        for p in range(n, len(groups)):
            block = _traces(cores.blocks[n], _block(gram, group, groups[p]), cores.blocks[p])
            fisher[rows[n], rows[p]], fisher[rows[p], rows[n]] = block, block.T
    return fisher * cores.scale[:, None] * (cores.scale / 2)


def cross_fisher(gram: Array, groups: list[Group], cores: Cores, fine: Cores) -> Array:
    """F between two sets of cores on one frame."""
    blocks = [
        [
            _traces(left, _block(gram, first, second), right)
            for second, right in zip(groups, fine.blocks, strict=True)
        ]
        for first, left in zip(groups, cores.blocks, strict=True)
    ]
    return np.block(blocks) * cores.scale[:, None] * (fine.scale / 2)


def banded_fisher(whitened: Array, groups: list[Group], cores: Cores, threshold: float | None) -> Array:
    """The paper's section 4.4.

    Without a threshold, each bin keeps its neighbours in k and in z. With one, whole diagonals in k are
    added until every element of one is below that share of √(F_aa F_bb).
    """
    bands = groups[-1].bands.stop
    z_bins, rows = len(cores.scale) // bands, _rows(cores)
    group_of = [n for n, group in enumerate(groups) for _ in range(bands)[group.bands]]
    fisher = np.zeros((len(cores.scale),) * 2)
    done: set[tuple[int, int]] = set()
    for reach in range(min(2, bands) if threshold is None else bands):
        for n, p in set(zip(group_of, group_of[reach:], strict=False)) - done:
            gram = whitened[groups[n].columns] @ whitened[groups[p].columns].T
            block = _traces(cores.blocks[n], gram, cores.blocks[p])
            fisher[rows[n], rows[p]], fisher[rows[p], rows[n]] = block, block.T
            done.add((n, p))
        # Summed over z, so that a bin which the forest barely touches does not decide.
        by_band = fisher.reshape(bands, z_bins, bands, z_bins).sum(axis=(1, 3))
        size = np.sqrt(np.diag(by_band)[reach:] * np.diag(by_band)[: bands - reach])
        if threshold is not None and (abs(np.diag(by_band, reach)) < threshold * size).all():
            break
    k, z = np.divmod(np.arange(len(fisher)), z_bins)
    distance = abs(k[:, None] - k) + (abs(z[:, None] - z) if threshold is None else 0)
    return (
        fisher * (distance <= (1 if threshold is None else reach)) * cores.scale[:, None] * (cores.scale / 2)
    )


def quadratic_forms(amplitudes: Array, groups: list[Group], cores: Cores) -> Array:
    """aᵀ G a for each core and each column a of `amplitudes`, shape (forests, cores)."""
    forms = []
    for group, block in zip(groups, cores.blocks, strict=True):
        own = amplitudes[group.columns]
        forms.append(
            np.einsum("acf,cf->af", (block.reshape(-1, len(own)) @ own).reshape(-1, *own.shape), own)
        )
    return np.concatenate(forms).T * cores.scale


def _traces(first: Array, gram: Array, second: Array) -> Array:
    """Tr(G_a K G_b Kᵀ) is the dot product of G_a K with K G_b, because the cores are symmetric."""
    left, right = first.reshape(-1, len(gram)) @ gram, gram @ second
    return left.reshape(len(first), -1) @ right.reshape(len(second), -1).T


def _block(gram: Array, first: Group, second: Group) -> Array:
    if first.columns.start > second.columns.start:
        return _block(gram, second, first).T
    block = gram[first.columns, second.columns]
    return mirror(block.copy()) if first is second else block


def _rows(cores: Cores) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, cores.blocks)]).tolist())]
