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
_FOREST_CENTRE = sum(FOREST_ANGSTROM) / 2

# How varied mocks differ: the range of the factor on σ, the period of σ's swing in Å, and the widths of the
# log-normal factors on the noise.
_RESOLUTION_FACTORS = (0.85, 1.15)
_SWING_ANGSTROM = (1000, 2000)
_QUASAR_NOISE_SCATTER = 0.3
_PIXEL_NOISE_SCATTER = 0.1
# The throughput recovers from the blue limit over this many Å.
_BLUE_END_ANGSTROM = 200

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


@dataclass(frozen=True)
class Extent:
    """The first and last wavelength of a forest in Å, and its number of pixels."""

    first: float
    last: float
    pixels: int


def extent(kind: str, z_qso: float) -> Extent:
    if kind == "validation":
        return _validation_extent(z_qso)
    blue = BLUE_LIMIT_ANGSTROM
    low = max(FOREST_ANGSTROM[0] * (1 + z_qso), blue)
    high = FOREST_ANGSTROM[1] * (1 + z_qso)
    # All forests lie on one grid, whose pixel 0 is at the blue limit.
    if kind == "desi_like":
        step = DESI_LIKE_PIXEL_ANGSTROM
        first = math.ceil((low - blue) / step)
        last = math.floor((high - blue) / step)
        return Extent(blue + first * step, blue + last * step, last - first + 1)
    step = DESI_LITE_PIXEL_KMS / C_KMS
    first = math.ceil(math.log(low / blue) / step)
    last = math.floor(math.log(high / blue) / step)
    return Extent(blue * math.exp(first * step), blue * math.exp(last * step), last - first + 1)


def _validation_extent(z_qso: float) -> Extent:
    centre = 1 + central_redshift(z_qso)
    half = VALIDATION_Z_LENGTH / 2
    pixels = int(C_KMS * math.log((centre + half) / (centre - half)) / VALIDATION_PIXEL_KMS)
    stretch = math.exp((pixels - 1) / 2 * VALIDATION_PIXEL_KMS / C_KMS)
    return Extent(LYA_ANGSTROM * centre / stretch, LYA_ANGSTROM * centre * stretch, pixels)


def make_instrument(survey: MockSurvey, z_qso: float, rng: np.random.Generator) -> Instrument:
    """The instrument for one quasar. Only varied mocks draw from `rng`."""
    span = extent(survey.kind, z_qso)
    if survey.kind == "desi_like":
        wavelength = np.linspace(span.first, span.last, span.pixels)
        width = C_KMS * DESI_LIKE_PIXEL_ANGSTROM / wavelength
        sigma = width * _drifting_sigma_pixels(wavelength, rng)
    else:
        wavelength = np.geomspace(span.first, span.last, span.pixels)
        lite = survey.kind == "desi_lite"
        width = np.full(span.pixels, DESI_LITE_PIXEL_KMS if lite else VALIDATION_PIXEL_KMS)
        nominal = resolution_sigma(DESI_LITE_RESOLVING_POWER if lite else VALIDATION_RESOLVING_POWER)
        factor = rng.uniform(*_RESOLUTION_FACTORS) if survey.varied else 1
        sigma = np.full(span.pixels, nominal * factor)
    noise = survey.noise * (_uneven_noise(wavelength, rng) if survey.varied else np.ones(span.pixels))
    return Instrument(wavelength, width, sigma, noise)


def blue_end_noise(wavelength: Array) -> Array:
    """The noise over that in the red. DESI's throughput is poor at the blue end."""
    return 1 + np.exp(-(wavelength - BLUE_LIMIT_ANGSTROM) / _BLUE_END_ANGSTROM)


def _drifting_sigma_pixels(wavelength: Array, rng: np.random.Generator) -> Array:
    """A width that swings across DESI_LIKE_SIGMA_PIXELS and back."""
    low, high = DESI_LIKE_SIGMA_PIXELS
    period = rng.uniform(*_SWING_ANGSTROM)
    phase = 2 * np.pi * (wavelength / period + rng.random())
    return low + (high - low) * (1 + np.sin(phase)) / 2


def _uneven_noise(wavelength: Array, rng: np.random.Generator) -> Array:
    of_the_quasar = rng.lognormal(sigma=_QUASAR_NOISE_SCATTER)
    of_each_pixel = rng.lognormal(sigma=_PIXEL_NOISE_SCATTER, size=len(wavelength))
    return of_the_quasar * blue_end_noise(wavelength) * of_each_pixel
