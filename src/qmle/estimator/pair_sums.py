"""The cross-exposure estimator: the sums over the pairs of exposures of a quasar, in either mode.

Each exposure A is weighted with its own covariance, and carried onto the quasar's common grid:
u_A = R_Aᵀ C_A⁻¹ δ_A and W_A = R_Aᵀ C_A⁻¹ R_A. With q and s for Q and S without R, the sums over the pairs are

    d_a = 2 Σ u_Aᵀ q_a u_B,     t_a = 2 Σ Tr(q_a W_A s W_B),     F_ab = Σ Tr(q_a W_A q_b W_B).

b is zero, because two exposures share no noise. `pair_products.py` sorts the pairs into families and
products. See docs/explanation/cross-exposure.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np

from qmle.errors import QmleError
from qmle.estimator import fisher
from qmle.estimator.bands import Bands
from qmle.estimator.fast import PieceSums
from qmle.estimator.frame import Cores, Group, band_groups, frame_cores, frame_rows
from qmle.estimator.inverse_covariance import Weights, invert_covariance
from qmle.estimator.pair_products import PairFamily, Product, WeightedExposure, families_of
from qmle.estimator.piece_sums import Contribution, FineFisher
from qmle.estimator.signal import signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import MOST_BYTES, check_memory, derivative_matrix, with_accuracy_of_mode
from qmle.forest import ForestStack
from qmle.numerics.pixel_pairs import mirror
from qmle.preparation.geometry import Geometry, Piece
from qmle.preparation.paired_pieces import PairedGroup, PairedPieces
from qmle.settings import Settings
from qmle.units import C_KMS, Array

# Each exposure holds C⁻¹, W, the whitener and K at once. Together they take this much per pair of pixels.
_BYTES_PER_PIXEL_PAIR = 28
# Quasars of one geometry are projected onto the frame in batches of this size, to bound the memory.
_QUASARS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class InvertedExposure:
    """An exposure's pieces and the C⁻¹ of each, with which the caller checks its data."""

    stack: ForestStack
    pieces: list[Piece] = field(default_factory=list)
    inverses: list[Array] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _SharedFrame:
    """One frame E on the common grid, which serves all exposures. `frame.py` defines the terms."""

    groups: list[Group]
    rows: Array
    """The transposed frame Eᵀ, shape (columns, pixels)."""
    grams: list[Array]
    """For each exposure, the upper triangle of K = Eᵀ W E."""

    @classmethod
    def of(cls, bands: Bands, exposures: Sequence[WeightedExposure], accuracy: int, watch: Stopwatch) -> Self:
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


def cross_contributions(
    quasars: PairedGroup, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[list[Contribution], list[InvertedExposure]]:
    """What each chunk of the quasars adds to the totals, and each exposure with its C⁻¹.

    `theta`, shape (Nz, Nk), is the last iteration's smoothed estimate, or None in the first iteration.
    Raises LinAlgError unless every C is positive definite.
    """
    contributions = []
    inverted: dict[ForestStack, InvertedExposure] = {}
    for chunk in quasars.chunks:
        contribution, weights = _contribution_of(chunk, settings, theta, watch)
        contributions.append(contribution)
        for stack, piece, own in zip(chunk.exposures, chunk.pieces, weights, strict=True):
            exposure = inverted.setdefault(stack, InvertedExposure(stack))
            exposure.pieces.append(piece)
            exposure.inverses.append(own.inverse)
    return contributions, list(inverted.values())


def _contribution_of(
    chunk: PairedPieces, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[Contribution, list[Weights]]:
    """What the pairs of one chunk add to the totals, and the C⁻¹ of each of its pieces."""
    exact = settings.fisher == "exact"
    settings = with_accuracy_of_mode(settings)
    geometries = [piece.geometry for piece in chunk.pieces]
    families = families_of(geometries, chunk.partners, settings.bins.k_edges, interpolate=not exact)
    most_bands = max(family.bands for family in families)
    all_bands = [_common_bands(chunk, family, most_bands, settings) for family in families]
    _check_chunk_memory(chunk, all_bands[0], settings)

    exposures = []
    eased = False
    for piece, places in zip(chunk.pieces, chunk.grid.places, strict=True):
        own_bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
        covariance = invert_covariance(own_bands, settings, theta, watch)
        exposures.append(WeightedExposure(piece, covariance.weights, places, len(chunk.grid.v)))
        eased |= covariance.eased

    frame = _SharedFrame.of(all_bands[0], exposures, settings.accuracy, watch)
    sums = []
    for family, bands in zip(families, all_bands, strict=True):
        with watch.step("signal matrix"):
            signal = mirror(signal_matrix(bands.geometry, bands.grid, settings))
        if exact:
            whole = _textbook_pair_sums(bands, signal, family.products, exposures, watch)
        else:
            whole = _fast_pair_sums(bands, signal, family.products, exposures, frame, watch)
        sums.append(_up_to_band(whole, family.bands))

    fine = None
    if settings.window_subdivisions is not None:
        with watch.step("window matrix"):
            fine = _fine_fisher(chunk, families, all_bands, frame, settings.window_subdivisions)
    contribution = Contribution(bands=all_bands[0], sums=reduce(_added, sums), fine=fine, eased=eased)
    return contribution, [exposure.weights for exposure in exposures]


def _common_bands(chunk: PairedPieces, family: PairFamily, bands: int, settings: Settings) -> Bands:
    """The matrices q of a family on the common grid, for the first `bands` k bands.

    That grid has no noise or mask of its own: those are in each exposure's W.
    """
    v = chunk.grid.v
    has_matrices = chunk.pieces[0].geometry.matrix is not None
    noise = np.zeros(len(v))
    geometry = Geometry(
        v=v,
        good=np.ones(len(v), bool),
        noise=noise,
        weight_noise=noise,
        pixel_width=family.pixel_width,
        sigma=family.sigma,
        # Each exposure's resolution matrix is in its W. The unit matrix keeps the window out of q and s.
        matrix=np.ones((1, len(v))) if has_matrices else None,
        bands=bands,
    )
    z_bins = settings.bins.z_bins_touched(*_z_range(chunk))
    return replace(Bands.of(geometry, settings.bins, settings.accuracy), z_bins=z_bins)


def _z_range(chunk: PairedPieces) -> tuple[float, float]:
    """The lowest and the highest redshift of a pixel pair between two partners.

    One exposure alone may reach further, but adds nothing there.
    """
    first, last = np.array([piece.geometry.v[[0, -1]] for piece in chunk.pieces]).T
    lowest = np.add.outer(first, first)[chunk.partners].min() / 2
    highest = np.add.outer(last, last)[chunk.partners].max() / 2
    return float(np.expm1(lowest / C_KMS)), float(np.expm1(highest / C_KMS))


def _check_chunk_memory(chunk: PairedPieces, bands: Bands, settings: Settings) -> None:
    """Refuse a chunk whose matrices would take too much memory, before any is made."""
    if settings.fisher == "exact":
        check_memory(bands)
    exposures = len(chunk.pieces)
    pixels = len(chunk.grid.v)
    needed = _BYTES_PER_PIXEL_PAIR * exposures * pixels**2
    if needed > MOST_BYTES:
        raise QmleError(
            f"`cross_exposure` needs {needed / 2**30:.0f} GiB for the {exposures} exposures of quasar "
            f"{chunk.pieces[0].ids[0]}, of {pixels} pixels a piece; the limit is {MOST_BYTES // 2**30} GiB. "
            "Use more `chunks`"
        )


def _up_to_band(sums: PieceSums, bands: int) -> PieceSums:
    """Set the sums to zero, in place, beyond the first `bands` k bands: the pairs' Nyquist limit."""
    assert sums.each_d is not None
    for array in (sums.d, sums.t, sums.each_d, sums.fisher):
        array[..., bands:] = 0
    sums.fisher[:, bands:] = 0
    return sums


def _added(first: PieceSums, second: PieceSums) -> PieceSums:
    """Two sets of sums added field by field."""
    return PieceSums(**{name: value + getattr(second, name) for name, value in vars(first).items()})


def _fast_pair_sums(
    bands: Bands,
    signal: Array,
    products: Sequence[Product],
    exposures: Sequence[WeightedExposure],
    frame: _SharedFrame,
    watch: Stopwatch,
) -> PieceSums:
    """The sums over the pairs of one family, with no q ever formed.

    `signal` is s on the common grid, with both triangles filled.
    """
    with watch.step("weighted data"):
        data = [exposure.weighted_data for exposure in exposures]
        data_factors = (product.factors(data) for product in products)
        data_pairs = _total(left.T @ right for left, right in data_factors)
    with watch.step("weighted noise and signal"):
        weights = [exposure.weight_matrix for exposure in exposures]
        weight_factors = (product.factors(weights) for product in products)
        signal_pairs = _total(left @ signal @ right for left, right in weight_factors)
    with watch.step("sums over pairs"):
        d, t = bands.traces([_plus_transpose(data_pairs), _plus_transpose(signal_pairs)])
    with watch.step("frame and cores"):
        cores = frame_cores(bands.geometry, frame.groups, bands.bins, bands.z_bins)
    with watch.step("Fisher traces"):
        half_fisher = _total(
            fisher.mixed_fisher(*product.factors(frame.grams), frame.groups, cores) for product in products
        )
    with watch.step("d of each forest"):
        quasars = len(data[0])
        each_d = d[None] if quasars == 1 else _d_of_each_quasar(data, products, frame, cores, bands.shape)
    return PieceSums(
        d=d, b=np.zeros_like(d), t=t, fisher=2 * half_fisher.reshape(bands.shape * 2), each_d=each_d
    )


def _total(terms: Iterator[Array]) -> Array:
    """The sum of some arrays. It adds into the first, so that only two are held at a time."""
    total = next(terms)
    for term in terms:
        total += term
    return total


def _plus_transpose(matrix: Array) -> Array:
    return matrix + matrix.T


def _d_of_each_quasar(
    data: Sequence[Array],
    products: Sequence[Product],
    frame: _SharedFrame,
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
    """aᵀ G a′ for every core G, shape (quasars, bins). a and a′ are columns of `left` and `right`."""
    forms = []
    for group, own_cores in zip(groups, cores.by_group, strict=True):
        own = right[group.columns]  # (columns, quasars)
        applied = (own_cores.reshape(-1, len(own)) @ own).reshape(len(own_cores), *own.shape)
        forms.append(np.einsum("acq,cq->aq", applied, left[group.columns]))
    return cores.by_bin(np.concatenate(forms))


def _textbook_pair_sums(
    bands: Bands,
    signal: Array,
    products: Sequence[Product],
    exposures: Sequence[WeightedExposure],
    watch: Stopwatch,
) -> PieceSums:
    """The sums over the pairs of one family, with every q written out in double precision: mode `exact`."""
    weights = [product.factors([each.weight_matrix for each in exposures]) for product in products]
    data = [product.factors([each.weighted_data for each in exposures]) for product in products]
    size = int(np.prod(bands.shape))
    pixels = len(signal)
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, doubled off the diagonal.
    upper = np.triu(np.ones((pixels, pixels), bool))
    doubling = (2 - np.eye(pixels))[upper]
    derivatives = np.empty((size, len(doubling)))
    each_d = np.empty((len(exposures[0].weighted_data), size))
    t = np.empty(size)
    fisher = np.zeros((size, size))
    for a in range(size):
        with watch.step("Q matrices"):
            q = derivative_matrix(bands, a)
            derivatives[a] = q[upper]
        with watch.step("weighted Q matrices"):
            one_way = np.sum([left @ q @ right for left, right in weights], axis=0)
            weighted = (one_way + one_way.T)[upper] * doubling
        with watch.step("d, b and t"):
            each_d[:, a] = 2 * sum(np.sum((left @ q) * right, axis=1) for left, right in data)
            t[a] = weighted @ signal[upper]
        with watch.step("Fisher traces"):
            fisher[a, : a + 1] = derivatives[: a + 1] @ weighted / 2
    fisher += np.tril(fisher, -1).T
    shape = bands.shape
    by_bin = each_d.reshape(-1, *shape)
    return PieceSums(
        d=by_bin.sum(axis=0),
        b=np.zeros(shape),
        t=t.reshape(shape),
        fisher=fisher.reshape(*shape, *shape),
        each_d=by_bin,
    )


def _fine_fisher(
    chunk: PairedPieces, families: list[PairFamily], all_bands: list[Bands], frame: _SharedFrame, parts: int
) -> FineFisher:
    """F between the bins and the window matrix's finer ones, summed over the families of a chunk."""
    fine_z = all_bands[0].bins.subdivided(parts).z_bins_touched(*_z_range(chunk))
    matrices = []
    for family, bands in zip(families, all_bands, strict=True):
        matrix = _fine_fisher_of_family(bands, family.products, frame, parts, fine_z)
        matrix[:, family.bands :] = 0
        matrix[..., family.bands * parts :] = 0
        matrices.append(matrix)
    return FineFisher(np.sum(matrices, axis=0), fine_z)


def _fine_fisher_of_family(
    bands: Bands, products: Sequence[Product], frame: _SharedFrame, parts: int, fine_z: range
) -> Array:
    """One family's F between the bins and `bins.subdivided(parts)`, shape (z, k, fine z, fine k)."""
    cores = frame_cores(bands.geometry, frame.groups, bands.bins, bands.z_bins)
    fine = frame_cores(bands.geometry, frame.groups, bands.bins.subdivided(parts), fine_z, parts)
    total = np.zeros((len(cores.scale), len(fine.scale)))
    for product in products:
        left, right = product.factors(frame.grams)
        total += fisher.cross_fisher(left, frame.groups, cores, fine, right)
    return 2 * total.reshape(*bands.shape, len(fine_z), -1)
