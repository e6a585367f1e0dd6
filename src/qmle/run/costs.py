"""The cost model: the time and memory that a forest takes on one core."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from qmle.settings import Settings
from qmle.settings.binning import MAX_PIXELS
from qmle.units import C_KMS, Array

# MERGED: What the estimator will cost on one core, for balancing batches and for asking a cluster for resources.
# MERGED: The constants are fitted to `python -m benchmarks.steps` on the hardware of docs/performance.md.

_DOUBLE_FLOPS, _SINGLE_FLOPS = 38e9, 65e9
_SECONDS_A_PIECE = 6e-3
# The signal matrix, C⁻¹, the weighted matrices and their sums all grow with the number of pixel pairs.
_SECONDS_A_PAIR = 8e-8
# A forest's typical 1 + z, which turns its length into a number of z bins.
_TYPICAL_ONE_PLUS_Z = 3.5
# The frame has a column for each Fourier mode's cosine and sine, and these for each group of bands.
_SPARE_COLUMNS, _MODES_A_GROUP = 26, 11
# Matrices of pixels² doubles that are held at once, with and without a θ in C.
_MATRICES_AT_FIRST, _MATRICES_LATER = 4, 7
# Frames of columns × pixels single-precision numbers that are held at once.
_FRAMES = 2


@dataclass(frozen=True)
class _Chunk:
    """The sizes of one of a forest's equal chunks."""

    pixels: float
    bands: int
    z_bins: float
    groups: float
    columns: float

    @classmethod
    def of(cls, pixels: int, length: float, settings: Settings) -> "_Chunk":
        bins = settings.bins
        highest_k = (settings.nyquist_fraction or np.inf) * np.pi * pixels / length
        bands = int(np.searchsorted(bins.k_centres, highest_k))
        chunk_length = length / settings.chunks
        z_bins = min(_TYPICAL_ONE_PLUS_Z * chunk_length / C_KMS / bins.z_width + 2, bins.shape[0])
        modes = np.diff(bins.k_edges[: bands + 1]) * chunk_length / (2 * np.pi)
        groups = max(np.minimum(modes / _MODES_A_GROUP, 1).sum(), 1)
        return cls(pixels / settings.chunks, bands, z_bins, groups, 2 * modes.sum() + _SPARE_COLUMNS * groups)

    @property
    def bins(self) -> float:
        return self.bands * self.z_bins


def geometry_seconds(pixels: int, length: float, settings: Settings) -> float:
    """The part that forests of one geometry share. `length` is in km/s."""
    chunk = _Chunk.of(pixels, length, settings)
    n = chunk.pixels
    seconds = _SECONDS_A_PIECE + _SECONDS_A_PAIR * n**2 / 2
    if settings.fisher == "exact":
        each_bin = seconds / 3 + 4 * n**3 / _DOUBLE_FLOPS
        return settings.chunks * (chunk.bins * each_bin + 4 * (chunk.bins * n) ** 2 / _DOUBLE_FLOPS)
    if settings.fisher == "fast":
        frame_product = n * chunk.columns**2
        traces = chunk.bins * chunk.columns**3 / chunk.groups**2
        seconds += (frame_product + traces) / _SINGLE_FLOPS
    return settings.chunks * seconds


def forest_seconds(pixels: int, settings: Settings) -> float:
    """The part that each forest adds: its share of Σ δδᵀ, and its own d where that is kept."""
    products = 5 if settings.needs_each_d else 1
    return products * pixels**2 / settings.chunks / _SINGLE_FLOPS


def piece_megabytes(pixels: int, length: float, settings: Settings) -> float:
    """The most memory that one geometry's work takes, without the interpreter and the totals."""
    chunk = _Chunk.of(pixels, length, settings)
    matrices: float = _MATRICES_AT_FIRST if settings.iterations == 1 else _MATRICES_LATER
    matrices += settings.chunks - 1  # The checks keep each chunk's C⁻¹ until the forest is done.
    if settings.fisher == "exact":
        matrices += chunk.bins / 2
    frames = 4 * chunk.columns * (_FRAMES * chunk.pixels + chunk.columns)
    return (8 * matrices * chunk.pixels**2 + frames) / 1e6


# MERGED: What each forest of an index will cost, by the estimator's cost model.

COST = np.dtype([("seconds", np.float64), ("megabytes", np.float32)])

_SECONDS_TO_READ_A_FOREST = 1e-3
# Forests whose sizes agree to this share are given one cost, which saves most calls of the model.
_STEP = 0.05


def costs_of(forests: Array, settings: Settings) -> Array:
    """A row of `COST` for each of `FOREST`. A forest like the one before it shares that one's work."""

    @cache
    def at_steps(of_pixels: int, of_length: int) -> tuple[float, float, float]:
        return _cost(round(math.exp(_STEP * of_pixels)), math.exp(_STEP * of_length), settings)

    each = list(map(at_steps, _steps(forests["pixels"]), _steps(forests["length"])))
    of_geometry, of_forest, megabytes = np.reshape(each, (-1, 3)).T
    is_new = np.ones(len(forests), bool)
    is_new[1:] = forests["geometry"][1:] != forests["geometry"][:-1]

    costs = np.zeros(len(forests), COST)
    costs["seconds"] = _SECONDS_TO_READ_A_FOREST + is_new * of_geometry + of_forest
    costs["megabytes"] = megabytes
    return costs


def _steps(values: Array) -> list[int]:
    return np.rint(np.log(np.maximum(values, 1)) / _STEP).astype(int).tolist()


def _cost(pixels: int, length: float, settings: Settings) -> tuple[float, float, float]:
    """The seconds for the geometry and for the forest's own δ, and the megabytes. `length` is in km/s."""
    if settings.rebin is not None:
        pixels = min(pixels, math.ceil(length / settings.rebin))
    if pixels < settings.min_pixels:
        return 0, 0, 0
    if settings.chunk_length is not None:
        settings = settings.model_copy(update={"chunks": math.ceil(length / settings.chunk_length)})
    # Anything longer is refused before its memory is taken.
    pixels = min(pixels, MAX_PIXELS * settings.chunks)
    return (
        geometry_seconds(pixels, length, settings),
        forest_seconds(pixels, settings),
        work_megabytes(pixels, length, settings),
    )


def work_megabytes(pixels: int, length: float, settings: Settings) -> float:
    """The work on one forest of `length` km/s, in any iteration: all of them share a plan."""
    return piece_megabytes(pixels, length, settings.model_copy(update={"iterations": 2}))
