"""Constants, and conversions between wavelength (Å), redshift and velocity (km/s)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

C_KMS = 299792.458
LYA_ANGSTROM = 1215.67
FWHM_PER_SIGMA = 2.3548200450309493
DESI_PIXEL_ANGSTROM = 0.8
# DESI trusts the power from this k, in s/km, to this share of the pixels' Nyquist frequency. Errors of the
# continuum matter below that range, and errors of the resolution above it.
LOWEST_TRUSTED_K = 0.001
TRUSTED_SHARE_OF_NYQUIST = 0.5


def redshift(wavelength: Array) -> Array:
    """The redshift of Lyα absorption seen at this wavelength."""
    return wavelength / LYA_ANGSTROM - 1


def velocity(wavelength: Array) -> Array:
    """The velocity coordinate v = c ln(λ / λ_Lyα) in km/s, so that 1 + z = exp(v / c)."""
    return C_KMS * np.log(wavelength / LYA_ANGSTROM)


def wavelength_at(v: Array) -> Array:
    """The observed wavelength in Å at the velocity `v` in km/s. This is the inverse of `velocity`."""
    return LYA_ANGSTROM * np.exp(v / C_KMS)


def median(values: Array) -> float:
    """The median of values that are all finite. For a few hundred, NumPy's own takes five times as long."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def median_pixel_width(wavelength: Array) -> float:
    """The median distance Δv in km/s between neighbouring pixels, whose wavelengths must increase."""
    v = velocity(wavelength)
    return median(v[1:] - v[:-1])


def resolution_sigma(resolving_power: float) -> float:
    """The Gaussian σ in km/s of a spectrograph with the resolving power λ / FWHM."""
    return C_KMS / resolving_power / FWHM_PER_SIGMA


def spectrograph_window(k: Array, sigma: float, pixel_width: float) -> Array:
    """W(k) = exp(−k²σ²/2) sinc(kΔv/2), with k in s/km and both widths in km/s."""
    return np.exp(-0.5 * (k * sigma) ** 2) * np.sinc(k * pixel_width / (2 * np.pi))


def gaussian_width(kernel: Array) -> float:
    """The σ in pixels of the Gaussian that damps a wave of one radian per pixel as much as `kernel` does.

    Unlike the kernel's second moment, this is barely moved by noise in its wings.
    """
    response = abs(kernel @ np.exp(1j * np.arange(len(kernel)))) / kernel.sum()
    response = min(max(response, 1e-30), 1)
    return float(np.sqrt(-2 * np.log(response)))


def is_desi_pixel(pixel_widths: Array, z: Array) -> bool:
    """Whether pixels that are so many km/s wide at these redshifts are DESI's. NaN widths are passed over."""
    in_angstrom = pixel_widths / C_KMS * LYA_ANGSTROM * (1 + z)
    return not (abs(in_angstrom / DESI_PIXEL_ANGSTROM - 1) > 0.002).any()
