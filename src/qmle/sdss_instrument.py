"""SDSS's pixels, and the correction to the resolution that its pipeline states in the column WDISP."""

import math

import numpy as np

from qmle.units import C_KMS, Array

LOG_STEP = 1e-4
"""The width of a pixel in log₁₀ λ."""
PIXEL_KMS = C_KMS * LOG_STEP * math.log(10)
FIBERS_PER_PLATE = 1000
"""The fibres of a BOSS plate, which feed two spectrographs."""
FIRST_BOSS_MJD = 55025
"""Plates before this day were observed with the spectrographs of SDSS-I and II."""

# The correction for a central fibre is a polynomial in λ / Å, highest power first, and constant in the red.
_CORRECTION_POLYNOMIAL = (1.9068e-8, -1.42716e-4, 1.267)
_RED_ANGSTROM, _RED_CORRECTION = 6000.0, 1.097
# Over this many fibres at either edge of a spectrograph, the correction falls to this share of itself.
_EDGE_FIBERS, _EDGE_SHARE = 100, 0.25


def wdisp_correction(wavelength: Array, fiber: int) -> Array:
    """The true Gaussian σ over WDISP, for a fibre of BOSS (from 1 to 1000) at wavelengths in Å.

    It is the correction of Palanque-Delabrouille et al. (2013), section 2.4.3, with picca's coefficients.
    """
    central = np.polyval(_CORRECTION_POLYNOMIAL, wavelength)
    central[wavelength > _RED_ANGSTROM] = _RED_CORRECTION
    per_spectrograph = FIBERS_PER_PLATE // 2
    from_edge = min(fiber % per_spectrograph, -fiber % per_spectrograph)
    share = _EDGE_SHARE + (1 - _EDGE_SHARE) * min(from_edge / _EDGE_FIBERS, 1)
    return 1 + share * (central - 1)
