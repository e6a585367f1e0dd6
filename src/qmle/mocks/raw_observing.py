"""How DESI observes the raw mocks: its pixels, its line-spread functions and the sky.

Each line-spread function has a `sampler`, which smooths the flux, and a `reported_matrix`, which the files
hold. The sky's lines add noise, and their subtraction leaves residuals.
"""

from functools import cache

import numpy as np

from qmle.mocks.instrument import DIAGONALS, Sampler, make_sampler
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, Array, spectrograph_window, velocity

WAVELENGTH = 3600.0 + DESI_PIXEL_ANGSTROM * np.arange(5026)
"""Both arms lie on this grid, in Å."""
ARMS = {"B": slice(0, 2751), "R": slice(2700, 5026)}
RESOLUTION_COUNT = 8
"""The quasars share this many line-spread functions. An argument `resolution` is the number of one."""
FINE_STEP_KMS = 10.0
# The range of the Gaussian σ in pixels. Real coadds have about 0.77.
_SIGMA_PIXELS = (0.68, 0.84)
_SWING_PERIOD_ANGSTROM = 3000.0
# Eleven diagonals follow the window to 10⁻⁴ up to this share of the Nyquist frequency.
_FITTED_SHARE_OF_NYQUIST = 0.8

# Each sky line's vacuum wavelength in Å, and the variance at its centre in units of the dark sky's.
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
# The σ of a line's residual after the sky is subtracted, in units of the noise at the line's centre.
# IVAR does not include the residuals.
_RESIDUAL_SCATTER = 2.0
_LINE_CENTRES, _LINE_VARIANCES = np.array(list(SKY_LINES.values())).T


@cache
def sampler(resolution: int) -> Sampler:
    """The true smoothing, by a Gaussian and the pixel. All resolutions have the same fine grid."""
    width = C_KMS * DESI_PIXEL_ANGSTROM / WAVELENGTH
    sigma = sigma_pixels(resolution) * width
    return make_sampler(velocity(WAVELENGTH), sigma, width, FINE_STEP_KMS, _SIGMA_PIXELS[1] * width)


@cache
def reported_matrix(resolution: int) -> Array:
    """The matrix as DESI stores it: [d, j] = R[j − h + d, j], shape (diagonals, pixels).

    Each row's Fourier transform is fitted to the true window, pixel included. So, like DESI's own, it has
    small negative wings, and none of the aliasing of a line-spread function sampled at the pixels.
    """
    offsets = np.arange(DIAGONALS) - DIAGONALS // 2
    k = np.linspace(0, _FITTED_SHARE_OF_NYQUIST * np.pi, 50)
    sigmas, sigma_of_row = np.unique(sigma_pixels(resolution), return_inverse=True)
    windows = np.array([spectrograph_window(k, sigma, 1.0) for sigma in sigmas])
    kernels = windows @ np.linalg.pinv(np.cos(np.outer(offsets, k)), rcond=1e-10)  # (sigmas, diagonals)
    rows = np.clip(offsets[:, None] + np.arange(len(WAVELENGTH)), 0, len(WAVELENGTH) - 1)
    return kernels[sigma_of_row[rows], np.arange(DIAGONALS)[:, None]].astype(np.float32)


def sigma_pixels(resolution: int) -> Array:
    """The Gaussian σ in pixels at each wavelength. It is rounded to 0.01, so the matrices compress well."""
    low, high = _SIGMA_PIXELS
    phase = 2 * np.pi * (WAVELENGTH / _SWING_PERIOD_ANGSTROM + resolution / RESOLUTION_COUNT)
    return np.round(low + (high - low) * (1 + np.sin(phase)) / 2, 2)


def sky_line_variance() -> Array:
    """The variance that the sky's lines add at each pixel, in units of the dark sky's variance."""
    return _LINE_VARIANCES @ _sky_line_profiles()


def sky_line_residuals(count: int, rng: np.random.Generator) -> Array:
    """The errors of the sky's subtraction in units of the dark sky's noise, of shape (count, pixels)."""
    amplitudes = (
        _RESIDUAL_SCATTER * np.sqrt(_LINE_VARIANCES) * rng.standard_normal((count, len(_LINE_CENTRES)))
    )
    return (amplitudes @ _sky_line_profiles()).astype(np.float32)


@cache
def near_sky_line() -> Array:
    """True at the pixels that the sky mask covers."""
    return np.any(abs(WAVELENGTH - _LINE_CENTRES[:, None]) < MASK_HALF_WIDTH_ANGSTROM, axis=0)


@cache
def _sky_line_profiles() -> Array:
    """The profile of each line, of shape (lines, pixels). It peaks at 1, and is 0 outside the line's mask."""
    distance = abs(WAVELENGTH - _LINE_CENTRES[:, None])
    return np.where(
        distance < MASK_HALF_WIDTH_ANGSTROM, np.exp(-((distance / _LINE_SIGMA_ANGSTROM) ** 2) / 2), 0
    )
