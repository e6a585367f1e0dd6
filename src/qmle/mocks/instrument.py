"""The pixels, resolution and noise of each kind of mock."""

import math
from dataclasses import dataclass

import numpy as np

from qmle.mocks.survey import MockSurvey
from qmle.units import C_KMS, LYA_ANGSTROM, Array, resolution_sigma

FOREST_ANGSTROM = (1050.0, 1180.0)
BLUE_LIMIT_ANGSTROM = 3600.0
DESI_LITE_PIXEL_KMS = 30.0
DESI_LITE_RESOLVING_POWER = 3200.0
DESI_LIKE_PIXEL_ANGSTROM = 0.8
DESI_LIKE_SIGMA_PIXELS = (0.55, 0.8)
VALIDATION_PIXEL_KMS = 20.8
VALIDATION_RESOLVING_POWER = 71600.0
VALIDATION_Z_LENGTH = 0.1

# The step in km/s and the number of points of the fine grid. None lets the forest decide.
FINE_GRIDS: dict[str, tuple[float, int | None]] = {
    "desi_lite": (10.0, None),
    "desi_like": (10.0, None),
    "validation": (1.3 / 3, 2**20),
}


@dataclass(frozen=True, eq=False)
class Instrument:
    """The truth at each pixel of one forest."""

    wavelength: Array
    """In Å."""
    pixel_width: Array
    """In km/s."""
    sigma: Array
    """The Gaussian σ of the spectrograph in km/s."""
    flux_noise: Array
    """The σ of the noise in F."""


def quasar_redshift_around(z: float) -> float:
    """The redshift of the quasar whose forest is centred on z."""
    return (1 + z) * LYA_ANGSTROM / _FOREST_CENTRE - 1


def central_redshift(z_qso: float) -> float:
    """The redshift at the centre of a quasar's forest."""
    return (1 + z_qso) * _FOREST_CENTRE / LYA_ANGSTROM - 1


_FOREST_CENTRE = sum(FOREST_ANGSTROM) / 2


def extent(kind: str, z_qso: float) -> tuple[float, float, int]:
    """The first and last wavelength of a forest in Å, and its number of pixels."""
    if kind == "validation":
        centre, half = 1 + central_redshift(z_qso), VALIDATION_Z_LENGTH / 2
        pixels = int(C_KMS * math.log((centre + half) / (centre - half)) / VALIDATION_PIXEL_KMS)
        stretch = math.exp((pixels - 1) / 2 * VALIDATION_PIXEL_KMS / C_KMS)
        return LYA_ANGSTROM * centre / stretch, LYA_ANGSTROM * centre * stretch, pixels
    blue = BLUE_LIMIT_ANGSTROM
    low, high = max(FOREST_ANGSTROM[0] * (1 + z_qso), blue), FOREST_ANGSTROM[1] * (1 + z_qso)
    if kind == "desi_like":
        step = DESI_LIKE_PIXEL_ANGSTROM
        first, last = math.ceil((low - blue) / step), math.floor((high - blue) / step)
        return blue + first * step, blue + last * step, last - first + 1
    step = DESI_LITE_PIXEL_KMS / C_KMS
    first, last = math.ceil(math.log(low / blue) / step), math.floor(math.log(high / blue) / step)
    return blue * math.exp(first * step), blue * math.exp(last * step), last - first + 1


def make_instrument(survey: MockSurvey, z_qso: float, rng: np.random.Generator) -> Instrument:
    """The instrument for one quasar. Only varied mocks draw from `rng`."""
    first, last, pixels = extent(survey.kind, z_qso)
    if survey.kind == "desi_like":
        wavelength = np.linspace(first, last, pixels)
        width = C_KMS * DESI_LIKE_PIXEL_ANGSTROM / wavelength
        sigma = width * _drifting_sigma_pixels(wavelength, rng)
    else:
        wavelength = np.geomspace(first, last, pixels)
        lite = survey.kind == "desi_lite"
        width = np.full(pixels, DESI_LITE_PIXEL_KMS if lite else VALIDATION_PIXEL_KMS)
        power = DESI_LITE_RESOLVING_POWER if lite else VALIDATION_RESOLVING_POWER
        sigma = np.full(pixels, resolution_sigma(power) * (rng.uniform(0.85, 1.15) if survey.varied else 1))
    noise = survey.noise * (_uneven_noise(wavelength, rng) if survey.varied else np.ones(pixels))
    return Instrument(wavelength, width, sigma, noise)


def _drifting_sigma_pixels(wavelength: Array, rng: np.random.Generator) -> Array:
    """A width that swings across DESI_LIKE_SIGMA_PIXELS and back in 1000 to 2000 Å."""
    low, high = DESI_LIKE_SIGMA_PIXELS
    phase = 2 * np.pi * (wavelength / rng.uniform(1000, 2000) + rng.random())
    return low + (high - low) * (1 + np.sin(phase)) / 2


def _uneven_noise(wavelength: Array, rng: np.random.Generator) -> Array:
    """Factors for the quasar's brightness, the poor throughput at the blue end, and each pixel."""
    blue_end = 1 + np.exp(-(wavelength - BLUE_LIMIT_ANGSTROM) / 200)
    return rng.lognormal(sigma=0.3) * blue_end * rng.lognormal(sigma=0.1, size=len(wavelength))
