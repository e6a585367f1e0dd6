"""Constants, and conversions between wavelength (Å), redshift and velocity (km/s)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

C_KMS = 299792.458
LYA_ANGSTROM = 1215.67
FWHM_PER_SIGMA = 2.3548200450309493


def redshift(wavelength: Array) -> Array:
    """The redshift of Lyα absorption seen at this wavelength."""
    return wavelength / LYA_ANGSTROM - 1


def velocity(wavelength: Array) -> Array:
    """v = c ln(λ / λ_Lyα), so that 1 + z = exp(v / c)."""
    return C_KMS * np.log(wavelength / LYA_ANGSTROM)


def median(values: Array) -> float:
    """Of finite values. For a forest's few hundred, NumPy's own takes five times as long."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def median_pixel_width(wavelength: Array) -> float:
    """Δv in km/s, of pixels in rising order."""
    v = velocity(wavelength)
    return median(v[1:] - v[:-1])


def resolution_sigma(resolving_power: float) -> float:
    """The Gaussian σ in km/s of a resolving power, which gives a FWHM."""
    return C_KMS / resolving_power / FWHM_PER_SIGMA


def spectrograph_window(k: Array, sigma: float, pixel_width: float) -> Array:
    """W(k) = exp(−k²σ²/2) sinc(kΔv/2), with k in s/km and both widths in km/s."""
    return np.exp(-0.5 * (k * sigma) ** 2) * np.sinc(k * pixel_width / (2 * np.pi))
