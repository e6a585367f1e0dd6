"""Making a `Piece` from one chunk of a stack: its geometry, its weights, and δ on that geometry."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.numerics.banded import transpose
from qmle.preparation import as_lyspeq
from qmle.preparation.geometry import Geometry, Piece
from qmle.settings import Settings
from qmle.settings.binning import MAX_PIXELS
from qmle.units import Array, median_pixel_width, redshift, velocity

# Bands this far above a forest's Nyquist frequency hold nothing but aliases, and cost without bound.
_MOST_NYQUIST_MULTIPLES = 8
# The Fisher matrix of a piece needs memory in proportion to bands × (z bins)³. This much takes about 1 GB.
_MOST_BANDS_TIMES_Z_CUBED = 8e6

# A pixel whose noise is this many times that of its neighbours, such as a sky line, keeps its low weight.
_NOISY_PIXEL_RATIO = 3
_KERNEL_REACH_IN_SIGMA = 4

# A margin reaches until the resolution's wings hold less than this share of the light.
_LIGHT_LEFT_OUT = 1e-3
# With a resolution matrix, the weights assume at least this variance. No matrix is known well enough to be
# undone at a higher S/N, and weights that trusted it would magnify its errors.
_LEAST_WEIGHT_NOISE = 0.02**2


def piece_of(stack: ForestStack, chunk: Array, settings: Settings, pixel_width: float | None = None) -> Piece:
    """The piece that the good pixels with the indices `chunk` make.

    The stack must lie on its full grid, or have been rebinned to `pixel_width` km/s.
    """
    span = np.arange(chunk[0], chunk[-1] + 1)
    # With a matrix, masked pixels stay, because their light spreads into the good ones.
    pixels = chunk if stack.resolution_matrix is None else span
    _check_size(stack, pixels, settings)
    pixel_width = pixel_width or median_pixel_width(stack.wavelength[span])
    in_chunk = np.zeros(len(stack.ivar), bool)
    in_chunk[chunk] = True
    good = in_chunk[pixels]
    noise = 1 / np.where(good, stack.ivar[pixels], 1.0)
    geometry = Geometry(
        v=velocity(stack.wavelength[pixels]),
        good=good,
        noise=noise,
        weight_noise=_weighting_noise(noise, pixels, good, settings),
        pixel_width=pixel_width,
        sigma=stack.resolution_sigma or 0.0,
        bands=_bands_used(np.pi / pixel_width, settings, stack.source),
    )
    deltas = stack.deltas if len(pixels) == len(stack.ivar) else stack.deltas[:, pixels]
    if not good.all():
        deltas = np.where(good, deltas, 0)
    piece = Piece(geometry, deltas, stack.ids)
    if stack.resolution_matrix is None:
        return piece
    return _with_matrix(piece, stack.resolution_matrix, span, settings)


def _check_size(stack: ForestStack, pixels: Array, settings: Settings) -> None:
    """Refuse a piece with too many pixels, or across too many z bins, before its memory is taken."""
    if len(pixels) > MAX_PIXELS:
        raise QmleError(
            f"{stack.source}: {len(pixels)} pixels in one piece; the limit is {MAX_PIXELS}. "
            "Split it with `chunks` or `chunk_length`, or set `rebin`"
        )
    bins = settings.bins
    z_first, z_last = redshift(stack.wavelength[pixels[[0, -1]]])
    crossed = len(bins.z_bins_touched(z_first, z_last))
    most = int(np.cbrt(_MOST_BANDS_TIMES_Z_CUBED / bins.shape[1]))
    if crossed > most:
        raise QmleError(
            f"{stack.source}: one piece crosses {crossed} z bins; with {bins.shape[1]} k bands the limit "
            f"is {most}. Use wider z bins, or split it with `chunks`"
        )


def _bands_used(nyquist: float, settings: Settings, source: str) -> int:
    """How many k bands have their centre below `nyquist_fraction` of the Nyquist frequency, in s/km."""
    bins = settings.bins
    highest_k = (settings.nyquist_fraction or np.inf) * nyquist
    bands = int(bins.k_centres.searchsorted(highest_k))
    if bands and bins.k_edges[bands] > _MOST_NYQUIST_MULTIPLES * nyquist:
        raise QmleError(
            f"{source}: k_bins reach {bins.k_edges[bands]:.3g} s/km, over {_MOST_NYQUIST_MULTIPLES} times "
            f"the Nyquist frequency of {nyquist:.3g} s/km. Lower them, or set `nyquist_fraction: 0.85`"
        )
    return bands


def _weighting_noise(noise: Array, pixels: Array, good: Array, settings: Settings) -> Array:
    """The variances that go into C. `pixels` are the places of `noise` and `good` on the full grid."""
    if as_lyspeq.sets_weights(settings):
        return as_lyspeq.weighting_noise(noise, pixels, good, settings)
    if settings.noise_smoothing_pixels is None:
        return noise
    return _smoothed_noise(noise, pixels, good, settings.noise_smoothing_pixels)


def _smoothed_noise(noise: Array, pixels: Array, good: Array, sigma_pixels: float) -> Array:
    """The noise under a Gaussian mean of its logarithm, so that weights do not follow the forest's flux."""
    places = pixels - pixels[0]
    reach = min(int(_KERNEL_REACH_IN_SIGMA * sigma_pixels) + 1, places[-1])
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_pixels) ** 2)

    def blurred(values: Array) -> Array:
        on_grid = np.bincount(places, values)
        return np.convolve(on_grid, kernel)[reach + places][good]

    smooth = noise.copy()
    smooth[good] = np.exp(blurred(np.log(noise) * good) / blurred(good.astype(float)))
    return np.where(noise > _NOISY_PIXEL_RATIO**2 * smooth, noise, smooth)


def _with_matrix(piece: Piece, columns: Array, span: Array, settings: Settings) -> Piece:
    """Add R, and a margin of masked pixels at either end, whose light spreads into the piece.

    `columns` is R for the whole forest, shape (pixels, diagonals), of which the piece is `span`.
    """
    geometry = piece.geometry
    if as_lyspeq.uses_resolution_model(settings.resolution, geometry.noise[geometry.good]):
        margin = 0
    else:
        margin = min(_reach(columns[span]), len(span) - 1)

    def padded(values: Array, fill: float) -> Array:
        if not margin:
            return values
        edge = np.full((*values.shape[:-1], margin), fill, values.dtype)
        return np.concatenate([edge, values, edge], axis=-1)

    good = padded(geometry.good, False)
    noise = padded(geometry.noise, 1)
    # Where the two are equal they must stay one array, by which the estimator knows that they are.
    weight_noise = noise
    if geometry.weight_noise is not geometry.noise or noise.min() < _LEAST_WEIGHT_NOISE:
        weight_noise = np.maximum(padded(geometry.weight_noise, 1), _LEAST_WEIGHT_NOISE)
    # Beyond the forest's own ends, the last known column stands in.
    nearest = columns.take(np.arange(span[0] - margin, span[-1] + margin + 1), axis=0, mode="clip")
    geometry = replace(
        geometry,
        v=_continued(geometry.v, margin) if margin else geometry.v,
        good=good,
        noise=noise,
        weight_noise=weight_noise,
        matrix=transpose(nearest.T) * good,
    )
    return Piece(geometry, padded(piece.deltas, 0), piece.ids)


def _reach(columns: Array) -> int:
    """How many pixels to either side the mean column of R spreads more than a negligible share of light."""
    kernel = abs(columns.mean(axis=0))
    half = len(kernel) // 2
    # The stronger of the two wings, from its tip inwards.
    wing = np.maximum(kernel[:half], kernel[:half:-1])
    return int(np.count_nonzero(np.cumsum(wing) > _LIGHT_LEFT_OUT))


def _continued(grid: Array, count: int) -> Array:
    """A grid with `count` more points at either end, at its spacing there."""
    steps = np.arange(1, count + 1)
    before = grid[0] - (grid[1] - grid[0]) * steps[::-1]
    after = grid[-1] + (grid[-1] - grid[-2]) * steps
    return np.concatenate([before, grid, after])
