"""The noise that weights a forest, where that is not the noise which is subtracted."""

import numpy as np

from qmle.settings import Settings
from qmle.units import Array

# A pixel whose noise is this many times that of its neighbours, such as a sky line, keeps its low weight.
_NOISY_PIXEL = 3
_KERNEL_REACH_IN_SIGMA = 4

# lyspeq 6.1.0: its kernel's reach in pixels, the variance above which it takes a pixel for masked, and
# how many σ above the median variance make a noisy pixel.
_LYSPEQ_REACH = 25
_LYSPEQ_MASKED_VARIANCE = 1e3
_LYSPEQ_NOISY_PIXEL = 3.5
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
# Stands for a weight of zero, and keeps C within the range of double precision.
_WITHOUT_WEIGHT = 1e8


def weighting_noise(noise: Array, pixels: Array, good: Array, settings: Settings) -> Array:
    """The variances that go into C. `pixels` are the places of `noise` and `good` on the full grid."""
    way = settings.as_lyspeq.noise
    sigma_pixels = None if way == "mean" else settings.noise_smoothing_pixels
    if way is None or (way == "smoothed" and sigma_pixels is None):
        return smoothed_noise(noise, pixels, good, sigma_pixels)
    places = (pixels - pixels[0])[good]
    on_grid = np.full(places[-1] + 1, np.inf)
    on_grid[places] = noise[good]
    weighting = noise.copy()
    weighting[good] = _smoothed_as_lyspeq(on_grid, sigma_pixels)[places]
    return weighting


def smoothed_noise(noise: Array, pixels: Array, good: Array, sigma_pixels: float | None) -> Array:
    """The noise under a Gaussian mean of its logarithm, so that weights do not follow the forest's flux."""
    if sigma_pixels is None:
        return noise
    index = pixels - pixels[0]
    reach = min(int(_KERNEL_REACH_IN_SIGMA * sigma_pixels) + 1, index[-1])
    bell = _bell(sigma_pixels, reach)

    def blurred(values: Array) -> Array:
        return np.convolve(np.bincount(index, values), bell)[reach + index][good]

    smooth = noise.copy()
    smooth[good] = np.exp(blurred(np.log(noise) * good) / blurred(1.0 * good))
    return np.where(noise > _NOISY_PIXEL**2 * smooth, noise, smooth)


def _smoothed_as_lyspeq(variance: Array, sigma_pixels: float | None) -> Array:
    """A Gaussian mean of the variance or, without a σ, its plain mean. Masked pixels are infinite.

    Noisy and masked pixels count as the mean variance, and keep their own.
    """
    usual = variance[variance <= _LYSPEQ_MASKED_VARIANCE]
    if len(usual) == 0:
        return variance
    median, mean = np.median(usual), usual.mean()
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * np.median(abs(usual - median))
    noisy = variance > median + _LYSPEQ_NOISY_PIXEL * scatter
    if sigma_pixels is None:
        return np.where(noisy, variance, mean)

    reach = _LYSPEQ_REACH
    # lyspeq writes the padding of the red end over the last pixels, and leaves the room beyond them
    # without weight, unless the last pixel is noisy. That takes all weight from the last 25 pixels.
    filled = variance.copy()
    filled[-reach:] = variance[-1]
    filled[noisy] = mean
    beyond = mean if noisy[-1] else np.inf
    padded = np.concatenate([np.full(reach, filled[0]), filled, np.full(reach, beyond)])
    bell = np.maximum(_bell(sigma_pixels, reach), np.finfo(float).tiny)
    smooth = np.convolve(padded, bell / bell.sum(), "valid")
    return np.where(noisy, variance, np.minimum(smooth, _WITHOUT_WEIGHT))


def _bell(sigma: float, reach: int) -> Array:
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
