"""The cost model: the time and memory that a forest takes on one core.

It balances batches, and sets what jobs ask of a cluster. The constants are fitted to
`python -m benchmarks.steps` on the hardware of docs/performance.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from qmle.estimator.worth_condensing import is_worth_condensing
from qmle.settings import Settings
from qmle.settings.binning import MAX_PIXELS
from qmle.units import C_KMS

SECONDS_TO_READ_FOREST = 1e-3
# Opening a file takes this long for each forest in it, even if only a few of them are then read.
SECONDS_TO_PASS_FOREST = 1e-4
# Writing an accumulation file and reading it back take this long for each element of F.
SECONDS_TO_STORE_ELEMENT = 4.2e-8

_DOUBLE_FLOPS = 38e9
_SINGLE_FLOPS = 65e9
_SECONDS_PER_PIECE = 6e-3
# The signal matrix, C⁻¹, the weighted matrices and their sums all grow with the number of pixel pairs.
_SECONDS_PER_PIXEL_PAIR = 8e-8
# Condensing takes this long for each pixel. It keeps the bands' share of the Nyquist frequency, and
# this share more.
_SECONDS_TO_CONDENSE_PIXEL = 3e-5
_SPARE_SHARE_KEPT = 0.09
# Once θ is in C, a condensed piece takes dense products, of this many times its kept pixels³ operations.
_DENSE_OPERATIONS = 3
# Keeping each forest's own d takes this many matrix products, where their sum takes one.
_PRODUCTS_FOR_EACH_D = 5
# A forest's typical 1 + z, which turns its length into a number of z bins.
_TYPICAL_ONE_PLUS_Z = 3.5
# The frame has a column for the cosine and the sine of each Fourier mode, and some to spare in each group.
_SPARE_COLUMNS_PER_GROUP = 26
_MODES_PER_GROUP = 11
# So many matrices of pixels² doubles are held at once in the later iterations, which need the most.
_PIXEL_MATRICES = 7
# So many frames of columns × pixels single-precision numbers are held at once.
_FRAMES = 2


@dataclass(frozen=True)
class ForestCost:
    geometry_seconds: float
    """The work that does not depend on δ. Forests of one geometry share it."""
    delta_seconds: float
    """The work that each forest adds: its share of Σ δδᵀ, and its own d where that is kept."""
    megabytes: float
    """The most memory that this work takes in any iteration, without the interpreter and the totals."""


def forest_cost(pixels: int, length: float, settings: Settings) -> ForestCost:
    """The cost of a forest whose unmasked `pixels` span `length` km/s, before rebinning and chunks."""
    if settings.rebin is not None:
        pixels = min(pixels, math.ceil(length / settings.rebin))
    if pixels < settings.min_pixels:
        return ForestCost(0, 0, 0)
    chunks = settings.chunks if settings.chunk_length is None else math.ceil(length / settings.chunk_length)
    # A longer piece is refused before its memory is taken.
    piece = _PieceSize.of(min(pixels / chunks, MAX_PIXELS), length / chunks, settings)
    products = _PRODUCTS_FOR_EACH_D if settings.needs_each_d else 1
    return ForestCost(
        geometry_seconds=chunks * _geometry_seconds(piece, settings),
        delta_seconds=chunks * products * piece.pixels**2 / _SINGLE_FLOPS,
        megabytes=_megabytes(piece, chunks, settings),
    )


@dataclass(frozen=True)
class _PieceSize:
    """The dimensions of the estimator's matrices for one chunk of a forest."""

    pixels: float
    bins: float
    band_groups: float
    frame_columns: float
    kept_pixels: float
    """The pixels that condensing is expected to keep: all, if the piece is not worth it."""

    @classmethod
    def of(cls, pixels: float, length: float, settings: Settings) -> "_PieceSize":
        bins = settings.bins
        highest_k = (settings.nyquist_fraction or np.inf) * np.pi * pixels / length
        bands = int(np.searchsorted(bins.k_centres, highest_k))
        z_bins = min(_TYPICAL_ONE_PLUS_Z * length / C_KMS / bins.z_width + 2, bins.shape[0])
        modes_per_band = np.diff(bins.k_edges[: bands + 1]) * length / (2 * np.pi)
        groups = max(np.minimum(modes_per_band / _MODES_PER_GROUP, 1).sum(), 1)
        columns = 2 * modes_per_band.sum() + _SPARE_COLUMNS_PER_GROUP * groups
        share_of_nyquist = bins.k_edges[bands] * length / (np.pi * pixels)
        # With `source: auto`, pixels this fine are taken for an echelle's, which has no resolution matrix.
        has_matrix = settings.resolution.source == "matrix"
        is_condensed = not has_matrix and is_worth_condensing(pixels, share_of_nyquist, settings)
        kept_share = share_of_nyquist + _SPARE_SHARE_KEPT if is_condensed else 1
        return cls(pixels, bands * z_bins, groups, columns, kept_share * pixels)


def _geometry_seconds(piece: _PieceSize, settings: Settings) -> float:
    n = piece.kept_pixels
    seconds = _SECONDS_PER_PIECE + _SECONDS_PER_PIXEL_PAIR * n**2 / 2
    if n < piece.pixels:
        seconds += _SECONDS_TO_CONDENSE_PIXEL * piece.pixels
        if settings.iterations > 1:
            seconds += _DENSE_OPERATIONS * n**3 / _DOUBLE_FLOPS
    if settings.fisher == "exact":
        seconds_per_bin = seconds / 3 + 4 * n**3 / _DOUBLE_FLOPS
        return piece.bins * seconds_per_bin + 4 * (piece.bins * n) ** 2 / _DOUBLE_FLOPS
    if settings.fisher == "fast":
        frame_product = n * piece.frame_columns**2
        traces = piece.bins * piece.frame_columns**3 / piece.band_groups**2
        seconds += (frame_product + traces) / _SINGLE_FLOPS
    return seconds


def _megabytes(piece: _PieceSize, chunks: int, settings: Settings) -> float:
    # All pixels count, since a piece with too little noise is left whole, which a plan cannot foresee.
    # The checks keep the C⁻¹ of each earlier chunk until the forest is done.
    matrices: float = _PIXEL_MATRICES + chunks - 1
    if settings.fisher == "exact":
        matrices += piece.bins / 2
    frame_bytes = 4 * piece.frame_columns * (_FRAMES * piece.pixels + piece.frame_columns)
    return (8 * matrices * piece.pixels**2 + frame_bytes) / 1e6
