"""The sums over pairs of exposures, with no Q matrix ever formed. See docs/cross-exposure.md, "Method"."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmle.estimator import fisher
from qmle.estimator.bands import Bands
from qmle.estimator.cores import Cores, frame_cores
from qmle.estimator.cross.products import Product
from qmle.estimator.cross.weights import WeightedExposure
from qmle.estimator.fast import PieceSums
from qmle.estimator.frame import Group, band_groups, frame_rows
from qmle.estimator.stopwatch import Stopwatch
from qmle.units import Array

_QUASARS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class SharedFrame:
    """One frame E on the common grid, which serves all exposures."""

    groups: list[Group]
    rows: Array
    """Eᵀ, shape (columns, pixels)."""
    grams: list[Array]
    """For each exposure, the upper triangle of K = Eᵀ W E."""

    @classmethod
    def of(
        cls, bands: Bands, exposures: Sequence[WeightedExposure], accuracy: int, watch: Stopwatch
    ) -> "SharedFrame":
        with watch.step("frame and cores"):
            groups = band_groups(bands, accuracy)
            rows = frame_rows(replace(bands.geometry, matrix=None), groups)
        grams = []
        for exposure in exposures:
            with watch.step("whitened frame"):
                whitened = exposure.whiten(rows)
            with watch.step("frame product"):
                grams.append(fisher.frame_gram(whitened))
        return cls(groups, rows, grams)


def fast_pair_sums(
    bands: Bands,
    signal: Array,
    products: Sequence[Product],
    exposures: Sequence[WeightedExposure],
    frame: SharedFrame,
    watch: Stopwatch,
) -> PieceSums:
    """d = 2 Σ u_Aᵀ q u_B, t = 2 Σ Tr(q W_A s W_B) and F_ab = Σ Tr(q_a W_A q_b W_B), over the pairs.

    `signal` is s in full, on the common grid.
    """
    with watch.step("weighted data"):
        data = [exposure.weighted_data for exposure in exposures]
        data_pairs = _total(left.T @ right for left, right in (p.factors(data) for p in products))
    with watch.step("weighted noise and signal"):
        weights = [exposure.weight_matrix for exposure in exposures]
        signal_pairs = _total(left @ signal @ right for left, right in (p.factors(weights) for p in products))
    with watch.step("sums over pairs"):
        d, t = bands.traces([_plus_transpose(data_pairs), _plus_transpose(signal_pairs)])
    with watch.step("frame and cores"):
        cores = frame_cores(bands.geometry, frame.groups, bands.bins, bands.z_bins)
    with watch.step("Fisher traces"):
        halves = _total(fisher.mixed_fisher(*p.factors(frame.grams), frame.groups, cores) for p in products)
    with watch.step("d of each forest"):
        each_d = d[None] if len(data[0]) == 1 else _d_of_each(data, products, frame, cores, bands.shape)
    return PieceSums(d, np.zeros_like(d), t, 2 * halves.reshape(bands.shape * 2), each_d)


def fine_pair_fisher(
    bands: Bands, products: Sequence[Product], frame: SharedFrame, parts: int, fine_z: range
) -> Array:
    """F between the bins and `bins.subdivided(parts)`, shape (z, k, fine z, fine k)."""
    cores = frame_cores(bands.geometry, frame.groups, bands.bins, bands.z_bins)
    fine = frame_cores(bands.geometry, frame.groups, bands.bins.subdivided(parts), fine_z, parts)
    total = np.zeros((len(cores.scale), len(fine.scale)))
    for product in products:
        left, right = product.factors(frame.grams)
        total += fisher.cross_fisher(left, frame.groups, cores, fine, right)
    return 2 * total.reshape(*bands.shape, len(fine_z), -1)


def _total(terms: Iterator[Array]) -> Array:
    """Adds into the first term, so that only two are held at a time."""
    total = next(terms)
    for term in terms:
        total += term
    return total


def _plus_transpose(matrix: Array) -> Array:
    return matrix + matrix.T


def _d_of_each(
    data: Sequence[Array],
    products: Sequence[Product],
    frame: SharedFrame,
    cores: Cores,
    shape: tuple[int, int],
) -> Array:
    """d = 2 Σ a_Aᵀ G a_B of each quasar, with the amplitudes a = Eᵀ u. Shape (quasars, z, k)."""
    each_d = []
    for start in range(0, len(data[0]), _QUASARS_AT_ONCE):
        batch = slice(start, start + _QUASARS_AT_ONCE)
        amplitudes = [frame.rows @ u[batch].astype(np.float32).T for u in data]
        forms = [_bilinear_forms(*product.factors(amplitudes), frame.groups, cores) for product in products]
        each_d.append(2 * np.sum(forms, axis=0))
    return np.concatenate(each_d).reshape(-1, *shape)


def _bilinear_forms(left: Array, right: Array, groups: list[Group], cores: Cores) -> Array:
    """aᵀ G a′ for each core, and each column a of `left` with a′ of `right`. Shape (quasars, bins)."""
    forms = []
    for group, block in zip(groups, cores.blocks, strict=True):
        own = right[group.columns]  # (columns, quasars)
        applied = (block.reshape(-1, len(own)) @ own).reshape(len(block), *own.shape)
        forms.append(np.einsum("acq,cq->aq", applied, left[group.columns]))
    return cores.by_bin(np.concatenate(forms))
