"""How DESI observes: its pixels, its line-spread functions and the sky."""

from functools import cache

import numpy as np

from qmle.mocks.instrument import DIAGONALS, Sampler, make_sampler
from qmle.units import C_KMS, Array, spectrograph_window, velocity

# MERGED: DESI's pixels, and the line-spread functions with the matrices that report them.

PIXEL_ANGSTROM = 0.8
WAVELENGTH = 3600.0 + PIXEL_ANGSTROM * np.arange(5026)
"""Both arms lie on this grid, in Å."""
ARMS = {"B": slice(0, 2751), "R": slice(2700, 5026)}
RESOLUTIONS = 8
"""The quasars share this many line-spread functions."""
FINE_STEP_KMS = 10.0
# The range of the Gaussian σ in pixels. Real coadds have about 0.77.
_SIGMA_PIXELS = (0.68, 0.84)
_SWING_ANGSTROM = 3000.0
# Eleven diagonals follow the window to 10⁻⁴ up to this share of the Nyquist frequency.
_FITTED_SHARE = 0.8


def sigma_pixels(resolution: int) -> Array:
    """The Gaussian σ at each pixel. It moves in steps of 0.01, so that the matrices compress well."""
    low, high = _SIGMA_PIXELS
    phase = 2 * np.pi * (WAVELENGTH / _SWING_ANGSTROM + resolution / RESOLUTIONS)
    return np.round(low + (high - low) * (1 + np.sin(phase)) / 2, 2)


@cache
def sampler(resolution: int) -> Sampler:
    """The true smoothing, by a Gaussian and the pixel. All resolutions have the same fine grid."""
    width = C_KMS * PIXEL_ANGSTROM / WAVELENGTH
    sigma = sigma_pixels(resolution) * width
    return make_sampler(velocity(WAVELENGTH), sigma, width, FINE_STEP_KMS, _SIGMA_PIXELS[1] * width)


@cache
def reported_matrix(resolution: int) -> Array:
    """The matrix as DESI stores it: [d, j] = R[j − h + d, j], shape (diagonals, pixels).

    Each row's Fourier transform is fitted to the true window, pixel included. So, like DESI's own, it has
    small negative wings, and none of the aliasing of a line-spread function sampled at the pixels.
    """
    offsets = np.arange(DIAGONALS) - DIAGONALS // 2
    k = np.linspace(0, _FITTED_SHARE * np.pi, 50)
    sigmas, sigma_of_row = np.unique(sigma_pixels(resolution), return_inverse=True)
    windows = np.array([spectrograph_window(k, sigma, 1.0) for sigma in sigmas])
    kernels = windows @ np.linalg.pinv(np.cos(np.outer(offsets, k)), rcond=1e-10)  # (sigmas, diagonals)
    rows = np.clip(offsets[:, None] + np.arange(len(WAVELENGTH)), 0, len(WAVELENGTH) - 1)
    return kernels[sigma_of_row[rows], np.arange(DIAGONALS)[:, None]].astype(np.float32)


# MERGED: The sky: the noise that it brings, and what its subtraction leaves behind.

# The vacuum wavelength in Å, and the variance at the line's centre over that of the dark sky.
SKY_LINES = {
    "Hg4048": (4047.7, 2.0),
    "Hg4360": (4359.6, 5.0),
    "Hg5462": (5462.3, 3.0),
    "OI5579": (5578.9, 60.0),
    "NaD5892": (5891.6, 15.0),
    "NaD5898": (5897.6, 10.0),
    "OI6302": (6302.0, 25.0),
    "OI6366": (6365.5, 8.0),
}
MASK_HALF_WIDTH_ANGSTROM = 3.0
SKY_FLUX = 20.0
"""A source of this flux, in DESI's unit, brings as much variance as the dark sky."""
_LINE_SIGMA_ANGSTROM = 0.7
# What is left of a line after subtraction, in units of the noise at its centre. IVAR does not know of it.
_RESIDUAL_SCATTER = 2.0
_CENTRES, _VARIANCES = np.array(list(SKY_LINES.values())).T


def line_variance() -> Array:
    """The variance that the lines add at each pixel, over that of the dark sky."""
    return _VARIANCES @ _profiles()


def line_residuals(count: int, rng: np.random.Generator) -> Array:
    """The errors of the sky's subtraction over the dark sky's noise, shape (count, pixels)."""
    amplitudes = _RESIDUAL_SCATTER * np.sqrt(_VARIANCES) * rng.standard_normal((count, len(_CENTRES)))
    return (amplitudes @ _profiles()).astype(np.float32)


@cache
def near_sky_line() -> Array:
    """True at the pixels that the sky mask covers."""
    return np.any(abs(WAVELENGTH - _CENTRES[:, None]) < MASK_HALF_WIDTH_ANGSTROM, axis=0)


@cache
def _profiles() -> Array:
    """Each line with a peak of 1, shape (lines, pixels). It ends where its mask does."""
    distance = abs(WAVELENGTH - _CENTRES[:, None])
    return np.where(
        distance < MASK_HALF_WIDTH_ANGSTROM, np.exp(-((distance / _LINE_SIGMA_ANGSTROM) ** 2) / 2), 0
    )
