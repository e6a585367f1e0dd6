"""The sums of one geometry, with no Q matrix ever formed: modes `fast` and `tridiagonal`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmle.estimator import fisher
from qmle.estimator.bands import Bands
from qmle.estimator.covariance import Covariance
from qmle.estimator.frame import band_groups, frame_cores, frame_rows
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weights import Weights, gram
from qmle.settings import Settings
from qmle.units import Array

_FORESTS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class PieceSums:
    """One piece's sums in the bins that it touches, shape (z, k). Only d is summed over its forests."""

    d: Array
    b: Array
    t: Array
    fisher: Array
    each_d: Array | None
    """Shape (forests, z, k), where a bootstrap is wanted."""


def fast_sums(
    bands: Bands, deltas: Array, covariance: Covariance, settings: Settings, watch: Stopwatch
) -> PieceSums:
    d, b, t = _pair_sums(bands, deltas, covariance, settings, watch)
    geometry, weights, pixels = bands.geometry, covariance.weights, deltas.shape[1]
    with watch.step("frame and cores"):
        groups = band_groups(bands, settings.accuracy)
        rows = frame_rows(geometry, groups)
        cores = frame_cores(geometry, groups, bands.bins, bands.z_bins)
    columns, each_d = len(rows), None
    if settings.keeps_terms:
        with watch.step("d of each forest", single=2 * len(deltas) * pixels * columns):
            forms = [fisher.quadratic_forms(a, groups, cores) for a in _amplitudes(rows, weights, deltas)]
            each_d = np.concatenate(forms).reshape(-1, *bands.shape[::-1]).swapaxes(1, 2)
    with watch.step("whitened frame", single=pixels**2 * columns):
        whitened = weights.whiten(rows)
    if settings.fisher == "tridiagonal":
        with watch.step("Fisher traces"):
            matrix = fisher.banded_fisher(whitened, groups, cores, settings.fisher_threshold)
    else:
        with watch.step("frame product", single=pixels * columns**2):
            frame_gram = fisher.frame_gram(whitened)
        products = 2 * columns * sum(block.size for block in cores.blocks)
        traces = sum(len(block) * block.shape[1] for block in cores.blocks) ** 2
        with watch.step("Fisher traces", single=products + traces):
            matrix = fisher.full_fisher(frame_gram, groups, cores)
    return PieceSums(d, b, t, _by_z_then_k(matrix, bands.shape, bands.shape), each_d)


def fine_fisher(bands: Bands, weights: Weights, parts: int, accuracy: int) -> tuple[Array, range]:
    """F between the bins and `bins.subdivided(parts)`, shape (z, k, fine z, fine k), and those fine z."""
    geometry, fine_bins = bands.geometry, bands.bins.subdivided(parts)
    fine_z = fine_bins.z_bins_touched(*geometry.z[[0, -1]])
    groups = band_groups(bands, accuracy)
    cores = frame_cores(geometry, groups, bands.bins, bands.z_bins)
    fine = frame_cores(geometry, groups, fine_bins, fine_z, parts)
    frame_gram = fisher.frame_gram(weights.whiten(frame_rows(geometry, groups)))
    matrix = fisher.cross_fisher(frame_gram, groups, cores, fine)
    return _by_z_then_k(matrix, bands.shape, (len(fine_z), geometry.bands * parts)), fine_z


def _by_z_then_k(matrix: Array, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
    return matrix.reshape(*rows[::-1], *columns[::-1]).transpose(1, 0, 3, 2)


def _pair_sums(
    bands: Bands, deltas: Array, covariance: Covariance, settings: Settings, watch: Stopwatch
) -> Array:
    """d, b and t are Tr(Q M) for M = Σ y yᵀ, C⁻¹ N C⁻¹ and C⁻¹ S C⁻¹."""
    geometry, weights = bands.geometry, covariance.weights
    count, pixels = deltas.shape
    with watch.step("weighted data", double=min(3 * count, count + 4 * pixels) * pixels**2):
        data = _weighted_data(weights, deltas)
    smoothed, has_signal = geometry.weight_noise is not geometry.noise, settings.fiducial.model != "none"
    # Where C holds no θ, C⁻¹ S C⁻¹ = C⁻¹ (C − N) C⁻¹, which saves two matrix products.
    by_difference = has_signal and covariance.signal is None
    products = 1 + (smoothed if by_difference else 4 * has_signal)
    with watch.step("weighted noise and signal", double=products * pixels**3):
        noise = weights.around_diagonal(geometry.noise)
        if covariance.signal is not None and has_signal:
            third = weights.around(covariance.signal)
        elif by_difference and smoothed:
            third = weights.without_templates() - weights.around_diagonal(geometry.weight_noise)
        else:
            third = weights.without_templates()
    with watch.step("sums over pairs"):
        d, b, t = bands.traces((data, noise, third))
    return np.array([d, b, t - b if by_difference and not smoothed else t * has_signal])


def _weighted_data(weights: Weights, deltas: Array) -> Array:
    """Σ y yᵀ with y = C⁻¹ δ. For many forests it is cheaper to sum δ δᵀ, and to weight once."""
    count, pixels = deltas.shape
    if count <= 2 * pixels:
        return gram(deltas @ weights.inverse)
    total = np.zeros((pixels, pixels))
    for start in range(0, count, 2 * _FORESTS_AT_ONCE):
        total += gram(deltas[start : start + 2 * _FORESTS_AT_ONCE].astype(float))
    return weights.around(total)


def _amplitudes(rows: Array, weights: Weights, deltas: Array) -> Iterator[Array]:
    """Eᵀ C⁻¹ δ, one column a forest, in batches."""
    if len(deltas) < len(rows) / 2:
        yield rows @ (weights.inverse @ deltas.T).astype(np.float32)
        return
    weighted_rows = rows @ weights.inverse.astype(np.float32)
    for start in range(0, len(deltas), _FORESTS_AT_ONCE):
        yield weighted_rows @ deltas[start : start + _FORESTS_AT_ONCE].astype(np.float32, copy=False).T
