"""The sums over the pairs of exposures in one chunk of a quasar. See docs/cross-exposure.md."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from qmle.errors import QmleError
from qmle.estimator import fisher
from qmle.estimator.bands import Bands
from qmle.estimator.fast import PieceSums
from qmle.estimator.frame import Cores, Group, band_groups, frame_cores, frame_rows
from qmle.estimator.inverse_covariance import Weights, invert_covariance
from qmle.estimator.pair_products import Coupling, Product, WeightedExposure, couplings_of
from qmle.estimator.piece_sums import _EXACT_ACCURACY, Contribution, FineFisher
from qmle.estimator.signal import signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import MOST_BYTES, check_memory, derivative_matrix
from qmle.forest import ForestStack
from qmle.numerics.pixel_pairs import mirror
from qmle.preparation.geometry import Geometry, Piece
from qmle.preparation.paired_pieces import PairedPieces, PairedQuasars
from qmle.settings import Settings
from qmle.units import C_KMS, Array

# MERGED: The sums over the pairs of exposures in one chunk of a quasar, in whichever mode the settings ask for.

# Each exposure holds C⁻¹, W, the whitener and K at once. This is their size for one pair of pixels.
_BYTES_A_PIXEL_PAIR = 28


@dataclass(frozen=True, eq=False)
class InvertedExposure:
    """An exposure's chunks, and the C⁻¹ of each. With these it is checked."""

    stack: ForestStack
    pieces: list[Piece] = field(default_factory=list)
    inverses: list[Array] = field(default_factory=list)


def cross_contributions(
    quasars: PairedQuasars, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[list[Contribution], list[InvertedExposure]]:
    """What each chunk adds to the totals. Raises LinAlgError unless every C is positive."""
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
    exact = settings.fisher == "exact"
    if exact:
        settings = settings.model_copy(update={"accuracy": _EXACT_ACCURACY})
    geometries = [piece.geometry for piece in chunk.pieces]
    couplings = couplings_of(geometries, chunk.partners, settings.bins.k_edges, interpolate=not exact)
    most_bands = max(coupling.bands for coupling in couplings)
    all_bands = [_common_bands(chunk, coupling, most_bands, settings) for coupling in couplings]
    _check_memory(chunk, all_bands[0], settings)

    exposures, eased = [], False
    for piece, places in zip(chunk.pieces, chunk.grid.places, strict=True):
        own_bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
        covariance = invert_covariance(own_bands, settings, theta, watch)
        exposures.append(WeightedExposure(piece, covariance.weights, places, len(chunk.grid.v)))
        eased |= covariance.eased

    frame = SharedFrame.of(all_bands[0], exposures, settings.accuracy, watch)
    sums = []
    for coupling, bands in zip(couplings, all_bands, strict=True):
        with watch.step("signal matrix"):
            signal = mirror(signal_matrix(bands.geometry, bands.grid, settings))
        if exact:
            whole = textbook_pair_sums(bands, signal, coupling.products, exposures, watch)
        else:
            whole = fast_pair_sums(bands, signal, coupling.products, exposures, frame, watch)
        sums.append(_up_to_band(whole, coupling.bands))

    fine = None
    if settings.window_subdivisions is not None:
        with watch.step("window matrix"):
            fine = _fine_fisher(chunk, couplings, all_bands, frame, settings.window_subdivisions)
    contribution = Contribution(bands=all_bands[0], sums=reduce(_added, sums), fine=fine, eased=eased)
    return contribution, [exposure.weights for exposure in exposures]


def _common_bands(chunk: PairedPieces, coupling: Coupling, bands: int, settings: Settings) -> Bands:
    """The q of a coupling. The grid has no noise or mask of its own: those are in each exposure's W."""
    v = chunk.grid.v
    has_matrices = chunk.pieces[0].geometry.matrix is not None
    noise = np.zeros(len(v))
    geometry = Geometry(
        v=v,
        good=np.ones(len(v), bool),
        noise=noise,
        weight_noise=noise,
        pixel_width=coupling.pixel_width,
        sigma=coupling.sigma,
        # So are the resolution matrices. The unit matrix in their place keeps the window out of q and s.
        matrix=np.ones((1, len(v))) if has_matrices else None,
        bands=bands,
    )
    z_bins = settings.bins.z_bins_touched(*_z_range(chunk))
    return replace(Bands.of(geometry, settings.bins, settings.accuracy), z_bins=z_bins)


def _z_range(chunk: PairedPieces) -> tuple[float, float]:
    """The redshifts that pixel pairs have. One exposure alone may reach further, but adds nothing there."""
    first, last = np.array([piece.geometry.v[[0, -1]] for piece in chunk.pieces]).T
    lowest = np.add.outer(first, first)[chunk.partners].min() / 2
    highest = np.add.outer(last, last)[chunk.partners].max() / 2
    return float(np.expm1(lowest / C_KMS)), float(np.expm1(highest / C_KMS))


def _check_memory(chunk: PairedPieces, bands: Bands, settings: Settings) -> None:
    if settings.fisher == "exact":
        check_memory(bands)
    exposures, pixels = len(chunk.pieces), len(chunk.grid.v)
    needed = _BYTES_A_PIXEL_PAIR * exposures * pixels**2
    if needed > MOST_BYTES:
        raise QmleError(
            f"`cross_exposure` needs {needed / 2**30:.0f} GiB for the {exposures} exposures of quasar "
            f"{chunk.pieces[0].ids[0]}, of {pixels} pixels a piece; the limit is {MOST_BYTES // 2**30} GiB. "
            "Use more `chunks`"
        )


def _up_to_band(sums: PieceSums, bands: int) -> PieceSums:
    """Set the sums to zero, in place, above the pairs' Nyquist limit."""
    assert sums.each_d is not None
    for array in (sums.d, sums.t, sums.each_d, sums.fisher):
        array[..., bands:] = 0
    sums.fisher[:, bands:] = 0
    return sums


def _added(first: PieceSums, second: PieceSums) -> PieceSums:
    return PieceSums(**{name: value + getattr(second, name) for name, value in vars(first).items()})


def _fine_fisher(
    chunk: PairedPieces, couplings: list[Coupling], all_bands: list[Bands], frame: "SharedFrame", parts: int
) -> FineFisher:
    fine_z = all_bands[0].bins.subdivided(parts).z_bins_touched(*_z_range(chunk))
    matrices = []
    for coupling, bands in zip(couplings, all_bands, strict=True):
        matrix = fine_pair_fisher(bands, coupling.products, frame, parts, fine_z)
        matrix[:, coupling.bands :] = 0
        matrix[..., coupling.bands * parts :] = 0
        matrices.append(matrix)
    return FineFisher(np.sum(matrices, axis=0), fine_z)


# MERGED: The sums over pairs of exposures, with no Q matrix ever formed. See docs/cross-exposure.md, "Method".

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


# MERGED: The sums over pairs of exposures with every q written out, in double precision: mode `exact`.


def textbook_pair_sums(
    bands: Bands,
    signal: Array,
    products: Sequence[Product],
    exposures: Sequence[WeightedExposure],
    watch: Stopwatch,
) -> PieceSums:
    """The sums of `fast_pair_sums`."""
    weights = [product.factors([each.weight_matrix for each in exposures]) for product in products]
    data = [product.factors([each.weighted_data for each in exposures]) for product in products]
    size, pixels = int(np.prod(bands.shape)), len(signal)
    # Tr(A B) of symmetric matrices is a dot product of upper triangles, doubled off the diagonal.
    upper = np.triu(np.ones((pixels, pixels), bool))
    twice = (2 - np.eye(pixels))[upper]
    derivatives = np.empty((size, len(twice)))
    each_d = np.empty((len(exposures[0].weighted_data), size))
    t, fisher = np.empty(size), np.zeros((size, size))
    for a in range(size):
        with watch.step("Q matrices"):
            q = derivative_matrix(bands, a)
            derivatives[a] = q[upper]
        with watch.step("weighted Q matrices"):
            one_way = np.sum([left @ q @ right for left, right in weights], axis=0)
            weighted = (one_way + one_way.T)[upper] * twice
        with watch.step("d, b and t"):
            each_d[:, a] = 2 * sum(np.sum((left @ q) * right, axis=1) for left, right in data)
            t[a] = weighted @ signal[upper]
        with watch.step("Fisher traces"):
            fisher[a, : a + 1] = derivatives[: a + 1] @ weighted / 2
    fisher += np.tril(fisher, -1).T
    shape = bands.shape
    by_bin = each_d.reshape(-1, *shape)
    return PieceSums(by_bin.sum(axis=0), np.zeros(shape), t.reshape(shape), fisher.reshape(shape * 2), by_bin)
