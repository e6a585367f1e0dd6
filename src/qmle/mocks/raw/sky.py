"""The sky: the noise that it brings, and what its subtraction leaves behind."""

from functools import cache

import numpy as np

from qmle.mocks.raw.optics import WAVELENGTH
from qmle.units import Array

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
