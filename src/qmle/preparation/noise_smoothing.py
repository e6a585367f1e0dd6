"""The noise that weights a forest, where that is not the noise which is subtracted."""

import numpy as np

from qmle.units import Array


def smoothed_noise(noise: Array, pixels: Array, good: Array, sigma_pixels: float | None) -> Array:
    """The noise under a Gaussian mean of its logarithm, so that weights do not follow the forest's flux.

    Pixels over three times noisier than that mean, such as sky lines, keep their own low weight.
    """
    if sigma_pixels is None:
        return noise
    index = pixels - pixels[0]
    reach = min(int(4 * sigma_pixels) + 1, index[-1])
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_pixels) ** 2)

    def blurred(values: Array) -> Array:
        return np.convolve(np.bincount(index, values), bell)[reach + index][good]

    smooth = noise.copy()
    smooth[good] = np.exp(blurred(np.log(noise) * good) / blurred(1.0 * good))
    return np.where(noise > 3**2 * smooth, noise, smooth)
