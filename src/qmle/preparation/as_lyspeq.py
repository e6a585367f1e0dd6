"""lyspeq 6.1.0's own rules for outliers, S/N, chunks, weights and the resolution matrix.

The settings under `as_lyspeq`, and `resolution.fold_above_nyquist`, turn them on, so that a converted
config gives lyspeq's numbers. None is needed for a right answer. See docs/how-to/other-tools.md.
"""

import numpy as np

from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.estimation import Resolution
from qmle.units import Array, median, redshift, velocity

# The σ of a Gaussian, over its median absolute deviation.
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826

# An outlier lies this many σ beyond the values that δ can take.
_OUTLIER_SIGMAS = 5
# The mean optical depth τ₀ (1 + z)^γ, which gives the mean flux F̄ that bounds δ from above.
_TAU_0 = 1.663e-3
_GAMMA = 4.107

# A chunk must have this share of the longest allowed length.
_SHORTEST_SHARE = 0.45
# No estimate can be made from a chunk with fewer pixels than this.
_FEWEST_PIXELS = 4

# The kernel that smooths the noise reaches this many pixels to either side, whatever its σ.
_KERNEL_REACH = 25
# A pixel with a variance above this is taken to be masked.
_MASKED_VARIANCE = 1e3
# A pixel is noisy if its variance lies this many σ above the median variance.
_NOISY_SIGMAS = 3.5
# This variance stands for a weight of zero, and keeps C within the range of double precision.
_WEIGHTLESS_VARIANCE = 1e8

# With less noise than this variance, the light that lyspeq's model leaves out biases P by several per cent.
_LEAST_NOISE_FOR_MODEL = 0.07**2
# In that model, this share of zero rows in a resolution matrix biases P by about 1%.
_FEW_ZERO_ROWS = 0.01


# Cuts on pixels and forests.


def is_ordinary(stack: ForestStack) -> Array:
    """Which pixels of the first forest are no outliers: δ is within 5σ of the range from −1 to 1 / F̄.

    σ is the largest of 1, the pixel's noise, and the forest's own robust scatter.
    """
    good = stack.ivar > 0
    delta = stack.deltas[0, good]
    deviation = np.median(abs(delta - np.median(delta)))
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * (1 + len(delta) ** -0.5) * deviation
    margin = _OUTLIER_SIGMAS * np.maximum(stack.ivar[good] ** -0.5, max(scatter, 1))
    with np.errstate(over="ignore"):
        highest = np.exp(_TAU_0 * (1 + redshift(stack.wavelength[good])) ** _GAMMA)
    ordinary = np.ones(len(good), bool)
    ordinary[good] = (delta >= -1 - margin) & (delta <= highest + margin)
    return ordinary


def header_snr(stack: ForestStack, settings: Settings) -> float | None:
    """The card MEANSNR, if `as_lyspeq.header_snr` asks for it and it holds a number, and otherwise None."""
    if not settings.as_lyspeq.header_snr:
        return None
    card = stack.cards.get("MEANSNR")
    return card if isinstance(card, int | float) else None


# Chunks.


def split_by_length(v: Array, good: Array, settings: Settings) -> list[Array]:
    """The good pixels in the fewest equal chunks that are no longer than `max_forest_length` / `chunks`.

    `v` holds the velocities of the full grid. With `chunks: 1` a forest stays whole, however long.

    `chunks.equal_cuts` cannot place these cuts. lyspeq measures each chunk from that chunk's own first
    pixel, masked or not, so its cuts drift to the red by up to one pixel per chunk.
    """
    pixels = np.flatnonzero(good)
    if settings.chunks == 1:
        return [pixels]
    span = v[pixels[-1]] - v[pixels[0]]
    count = 1 + int(span / _longest_chunk(settings))
    starts = [pixels[0]]
    while len(starts) < count and starts[-1] < len(v):
        starts.append(np.searchsorted(v, v[starts[-1]] + span / count, "right"))
    chunks = np.split(pixels, np.searchsorted(pixels, starts[1:]))
    return [chunk for chunk in chunks if len(chunk)]


def kept_chunks(v: Array, chunks: list[Array], settings: Settings, tally: Tally, forests: int) -> list[Array]:
    """The chunks that are long and dense enough. Without lyspeq's limits in the settings, all of them are.

    `v` holds the velocities of the full grid, which `forests` forests share. Lost chunks are counted.
    Raises `Unusable` if none is left.
    """
    kept = [chunk for chunk in chunks if _is_worth_keeping(v[chunk], settings)]
    if not kept:
        raise Unusable(findings.NO_CHUNK_LEFT)
    tally.add(findings.CHUNKS_LEFT_OUT, forests * (len(chunks) - len(kept)))
    return kept


def without_poor_chunks(stack: ForestStack, good: Array, settings: Settings, tally: Tally) -> Array:
    """The mask `good` of one exposure, less the chunks that lyspeq would leave out of that exposure alone.

    The exposure stays whole here, because it is split later together with its partners.
    """
    rules = settings.as_lyspeq
    if rules.max_forest_length is None and rules.max_pixel_spacing is None:
        return good
    v = velocity(stack.wavelength)
    chunks = split_by_length(v, good, settings) if rules.max_forest_length else [np.flatnonzero(good)]
    kept = kept_chunks(v, chunks, settings, tally, len(stack))
    return np.isin(np.arange(len(good)), np.concatenate(kept))


def _is_worth_keeping(v: Array, settings: Settings) -> bool:
    """Whether a chunk, whose good pixels have the velocities `v`, is long and dense enough."""
    rules = settings.as_lyspeq
    if rules.max_forest_length is not None and len(v) < _FEWEST_PIXELS:
        return False
    length = v[-1] - v[0]
    is_long = length >= _SHORTEST_SHARE * _longest_chunk(settings)
    is_dense = length / len(v) <= (rules.max_pixel_spacing or np.inf)
    return bool(is_long and is_dense)


def _longest_chunk(settings: Settings) -> float:
    """The longest allowed length of a chunk in km/s, or 0 if `max_forest_length` is not set."""
    return (settings.as_lyspeq.max_forest_length or 0) / settings.chunks


# The noise in the weights.


def sets_weights(settings: Settings) -> bool:
    """Whether the noise in the weights is lyspeq's. Its `smoothed` needs `noise_smoothing_pixels`."""
    if settings.as_lyspeq.noise == "smoothed":
        return settings.noise_smoothing_pixels is not None
    return settings.as_lyspeq.noise == "mean"


def weighting_noise(noise: Array, pixels: Array, good: Array, settings: Settings) -> Array:
    """The variances that lyspeq puts into C. `pixels` are the places of `noise` and `good` on the grid."""
    sigma_pixels = None if settings.as_lyspeq.noise == "mean" else settings.noise_smoothing_pixels
    places = (pixels - pixels[0])[good]
    on_grid = np.full(places[-1] + 1, np.inf)
    on_grid[places] = noise[good]
    weighting = noise.copy()
    weighting[good] = _smoothed_variance(on_grid, sigma_pixels)[places]
    return weighting


def _smoothed_variance(variance: Array, sigma_pixels: float | None) -> Array:
    """A Gaussian mean of the variance or, without a σ, its plain mean. Masked pixels are infinite.

    Noisy and masked pixels enter their neighbours' means as the mean variance, and keep their own.
    """
    usual = variance[variance <= _MASKED_VARIANCE]
    if len(usual) == 0:
        return variance
    typical, mean = np.median(usual), usual.mean()
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * np.median(abs(usual - typical))
    noisy = variance > typical + _NOISY_SIGMAS * scatter
    if sigma_pixels is None:
        return np.where(noisy, variance, mean)

    reach = _KERNEL_REACH
    # lyspeq writes the padding of the red end over the last pixels, and leaves the room beyond them
    # without weight, unless the last pixel is noisy. That takes all weight from the last 25 pixels.
    filled = variance.copy()
    filled[-reach:] = variance[-1]
    filled[noisy] = mean
    beyond = mean if noisy[-1] else np.inf
    padded = np.concatenate([np.full(reach, filled[0]), filled, np.full(reach, beyond)])
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_pixels) ** 2)
    # A weight of exactly zero would turn an infinite variance into NaN.
    kernel = np.maximum(kernel, np.finfo(float).tiny)
    smooth = np.convolve(padded, kernel / kernel.sum(), "valid")
    return np.where(noisy, variance, np.minimum(smooth, _WEIGHTLESS_VARIANCE))


# The resolution matrix.


def uses_resolution_model(resolution: Resolution, noise: Array) -> bool:
    """Whether a forest whose good pixels have the variances `noise` gets lyspeq's model of the matrix.

    That model leaves out the light from beyond the ends of a piece. So even if the settings ask for it,
    it is followed only where the noise hides the loss.
    """
    return resolution.fold_above_nyquist and median(noise) > _LEAST_NOISE_FOR_MODEL


def keeps_zero_rows(stack: ForestStack, zero_under_mask: Array, resolution: Resolution) -> bool:
    """Whether the matrix's zero rows under masks stay zero, as in lyspeq, and are not filled in."""
    if zero_under_mask.mean() >= _FEW_ZERO_ROWS:
        return False
    return uses_resolution_model(resolution, 1 / stack.ivar[stack.ivar > 0])
