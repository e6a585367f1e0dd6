"""The sums d, b, t and F of one piece, with no Q matrix ever formed: the modes `fast` and `tridiagonal`.

d, b and t are sums over pixel pairs (`weighted.py` and `Bands.traces`). F comes from the frame and its cores
(`frame.py` and `fisher.py`).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmle.estimator import fisher
from qmle.estimator.bands import Bands
from qmle.estimator.frame import Cores, Group, band_groups, frame_cores, frame_rows
from qmle.estimator.inverse_covariance import Covariance, Weights
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weighted import (
    expanded_spectra,
    weighted_covariance,
    weighted_data,
    weighted_noise,
    weighted_signal,
)
from qmle.numerics.block_traces import quadratic_forms
from qmle.settings import Settings
from qmle.units import Array

# Forests are projected onto the frame in batches of this size, whose amplitudes take a few megabytes.
_FORESTS_AT_ONCE = 1024
# One pass over the pixel pairs for d, b and t together is fastest. A piece with more pixels than this gives d
# a pass of its own, so that it holds one large matrix fewer.
_MOST_PIXELS_IN_ONE_PASS = 3000


@dataclass(frozen=True, eq=False)
class PieceSums:
    """The sums of one piece, in the bins that it touches. d, b and t have the shape (z, k).

    d is summed over the piece's forests. b, t and F are those of one forest, since they are the same for all.
    """

    d: Array
    b: Array
    t: Array
    fisher: Array
    """The Fisher matrix F, shape (z, k, z, k)."""
    each_d: Array | None
    """The d of each forest, shape (forests, z, k). It may be None if the settings do not need it."""


def fast_sums(
    bands: Bands, deltas: Array, covariance: Covariance, settings: Settings, watch: Stopwatch
) -> PieceSums:
    """The sums of the forests whose δ are the rows of `deltas`, shape (forests, pixels)."""
    d, b, t = d_b_and_t(bands, deltas, covariance, settings, watch)
    with watch.step("frame and cores"):
        groups = band_groups(bands, settings.accuracy)
        rows = frame_rows(bands.kept, groups)
        cores = frame_cores(bands.kept, groups, bands.bins, bands.z_bins)
    each_d = None
    if _needs_each_d(deltas, settings):
        with watch.step("d of each forest"):
            each_d = _d_of_each_forest(bands, deltas, covariance.weights, rows, cores)
    with watch.step("whitened frame"):
        whitened = covariance.weights.whiten(rows)
    matrix = fisher_matrix(whitened, groups, cores, settings, watch)
    return PieceSums(d, b, t, matrix.reshape(bands.shape * 2), each_d)


def d_b_and_t(
    bands: Bands, deltas: Array, covariance: Covariance, settings: Settings, watch: Stopwatch
) -> Array:
    """d, b and t (paper, equations 4 to 6) as sums over pixel pairs, shape (3, z, k)."""
    has_signal = settings.fiducial.model != "none"
    # Where C is just S + N, b + t = Tr(Q C⁻¹). That takes no matrix product, and t follows by subtracting b.
    t_by_difference = covariance.signal is None and bands.weight_noise is bands.noise
    traces: list[Array] = []
    with watch.step("weighted data"):
        matrices = [weighted_data(covariance.weights, deltas, bands, settings.accuracy)]
        spectra = expanded_spectra(covariance.weights, deltas)
    if len(bands.kept.v) > _MOST_PIXELS_IN_ONE_PASS:
        with watch.step("sums over pairs"):
            traces.extend(bands.traces([matrices.pop()], spectra))
            spectra = None
    with watch.step("weighted noise and signal"):
        matrices.append(weighted_noise(covariance, bands))
        if has_signal and t_by_difference:
            matrices.append(weighted_covariance(covariance, bands))
        elif has_signal:
            matrices.append(weighted_signal(covariance, bands))
    with watch.step("sums over pairs"):
        traces.extend(bands.traces(matrices, spectra))
    if not has_signal:
        traces.append(np.zeros(bands.shape))
    elif t_by_difference:
        traces[2] = traces[2] - traces[1]
    return np.array(traces)


def fisher_matrix(
    whitened: Array, groups: list[Group], cores: Cores, settings: Settings, watch: Stopwatch
) -> Array:
    """F (paper, equation 7), shape (bins, bins). `whitened` is the frame after `Weights.whiten`."""
    if settings.fisher == "tridiagonal":
        with watch.step("Fisher traces"):
            return fisher.banded_fisher(whitened, groups, cores, settings.fisher_threshold)
    with watch.step("frame product"):
        gram = np.empty((len(whitened), len(whitened)), np.float32)
        blocks = fisher.filled_blocks(fisher.upper_pairs(cores), whitened, gram, groups, cores)
    with watch.step("Fisher traces"):
        return fisher.block_fisher(blocks, gram, cores)


def fine_fisher(bands: Bands, weights: Weights, parts: int, accuracy: int) -> tuple[Array, range]:
    """F between the bins and the finer `bins.subdivided(parts)`, from which the window matrix follows.

    Returns that matrix, shape (z, k, fine z, fine k), and the indices of its fine z bins.
    """
    geometry = bands.kept
    fine_bins = bands.bins.subdivided(parts)
    fine_z = fine_bins.z_bins_touched(*bands.geometry.z[[0, -1]])
    groups = band_groups(bands, accuracy)
    cores = frame_cores(geometry, groups, bands.bins, bands.z_bins)
    fine = frame_cores(geometry, groups, fine_bins, fine_z, parts)
    gram = fisher.frame_gram(weights.whiten(frame_rows(geometry, groups)))
    matrix = fisher.cross_fisher(gram, groups, cores, fine)
    return matrix.reshape(*bands.shape, len(fine_z), -1), fine_z


def data_sums(
    bands: Bands, deltas: Array, weights: Weights, settings: Settings
) -> tuple[Array, Array | None]:
    """The sums that depend on δ: `PieceSums.d` and `PieceSums.each_d`."""
    data = weighted_data(weights, deltas, bands, settings.accuracy)
    d = bands.traces((data,), expanded_spectra(weights, deltas))[0]
    if not _needs_each_d(deltas, settings):
        return d, None
    groups = band_groups(bands, settings.accuracy)
    rows = frame_rows(bands.kept, groups)
    cores = frame_cores(bands.kept, groups, bands.bins, bands.z_bins)
    return d, _d_of_each_forest(bands, deltas, weights, rows, cores)


def _needs_each_d(deltas: Array, settings: Settings) -> bool:
    """Whether d must be computed for each forest separately.

    The sums by group of quasars can take a lone forest's d from the total. The bootstrap does not, so that a
    forest's term is the same whichever other forests share its batch.
    """
    return settings.keeps_terms or (settings.needs_each_d and len(deltas) > 1)


def _d_of_each_forest(bands: Bands, deltas: Array, weights: Weights, rows: Array, cores: Cores) -> Array:
    """d = aᵀ G a of each forest, with the amplitudes a = Eᵀ C⁻¹ δ. The shape is (forests, z, k)."""
    batches = _amplitudes(rows, weights, bands.kept_data(deltas))
    forms = [quadratic_forms(batch, cores.in_compact_form) for batch in batches]
    return (np.concatenate(forms) * cores.scale).reshape(-1, *bands.shape)


def _amplitudes(rows: Array, weights: Weights, deltas: Array) -> Iterator[Array]:
    """The amplitudes Eᵀ C⁻¹ δ in batches, each of shape (forests, columns).

    C⁻¹ is applied to δ if there are few forests, and to the frame if there are many, whichever costs less.
    """
    if len(deltas) < len(rows) / 2:
        weighted = deltas.astype(weights.inverse.dtype, copy=False) @ weights.inverse
        yield weighted.astype(np.float32, copy=False) @ rows.T
        return
    weighted_rows = rows @ weights.inverse.astype(np.float32)
    for start in range(0, len(deltas), _FORESTS_AT_ONCE):
        batch = deltas[start : start + _FORESTS_AT_ONCE]
        yield batch.astype(np.float32, copy=False) @ weighted_rows.T
