"""The sums over the pairs of exposures in one chunk of a quasar, in whichever mode the settings ask for."""

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from qmle.errors import QmleError
from qmle.estimator.bands import Bands
from qmle.estimator.covariance import invert_covariance
from qmle.estimator.cross.fast import SharedFrame, fast_pair_sums, fine_pair_fisher
from qmle.estimator.cross.products import Coupling, couplings_of
from qmle.estimator.cross.textbook import textbook_pair_sums
from qmle.estimator.cross.weights import WeightedExposure
from qmle.estimator.fast import PieceSums
from qmle.estimator.piece import _EXACT_ACCURACY, Contribution, FineFisher
from qmle.estimator.signal import signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import MOST_BYTES, check_memory
from qmle.estimator.weights import Weights
from qmle.forest import ForestStack
from qmle.numerics.pairs import mirror
from qmle.preparation.exposures.chunks import PairedPieces
from qmle.preparation.exposures.paired import PairedQuasars
from qmle.preparation.geometry import Geometry, Piece
from qmle.settings import Settings
from qmle.units import C_KMS, Array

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
    chunk: PairedPieces, couplings: list[Coupling], all_bands: list[Bands], frame: SharedFrame, parts: int
) -> FineFisher:
    fine_z = all_bands[0].bins.subdivided(parts).z_bins_touched(*_z_range(chunk))
    matrices = []
    for coupling, bands in zip(couplings, all_bands, strict=True):
        matrix = fine_pair_fisher(bands, coupling.products, frame, parts, fine_z)
        matrix[:, coupling.bands :] = 0
        matrix[..., coupling.bands * parts :] = 0
        matrices.append(matrix)
    return FineFisher(np.sum(matrices, axis=0), fine_z)
