"""High-resolution mock spectra, each of which runs from the forest to beyond the side band.

A quasar's `SightLine` is drawn apart from its spectrum, so the catalogues can be written without spectra.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from qmle.mocks.contaminants import Dla, dla_transmission, draw_dlas, metal_transmission
from qmle.mocks.continua import draw_continuum
from qmle.mocks.echelle_settings import HighResolutionMocks, Layout
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.random_numbers import Stream, Streams, all_streams, generator, unit_normal
from qmle.units import C_KMS, LYA_ANGSTROM, Array, resolution_sigma, spectrograph_window, wavelength_at

_REST_ANGSTROM = (1030.0, 1400.0)
# On a grid this fine, no power to speak of is aliased below 1 s/km.
_LARGEST_FINE_STEP_KMS = 1.3
# The fine grid reaches beyond both ends by this many times σ plus a pixel, which hides the FFT's wrapping.
_MARGIN_WIDTHS = 8
# The logarithm of the noise scatters by this much between quasars.
_NOISE_SCATTER = 0.3
# The noise swings by this share over each echelle order, which is this many km/s long.
_BLAZE_SWING, _ORDER_KMS = 0.25, 4000.0
# With `source_noise`, a pixel without light still has this share of the variance at the continuum.
_DARK_VARIANCE_SHARE = 0.3
_GAP_WIDTH_KMS = (20.0, 2000.0)


@dataclass(frozen=True, kw_only=True)
class SightLine:
    """All that is known of a quasar before its spectrum is made. `pixel_width` is in km/s."""

    name: str
    z_qso: float
    layout: Layout
    pixel_width: float
    resolving_power: float
    dlas: list[Dla]


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum:
    """One quasar's spectrum, on pixels that are even in ln λ.

    `flux` and `error` are divided by the continuum, and both are 0 where `good` is False.
    """

    sight_line: SightLine
    wavelength: Array
    flux: Array
    error: Array
    good: Array
    continuum: Array


def generate_spectrum(mocks: HighResolutionMocks, number: int) -> Spectrum:
    """The spectrum of this number, counted from 0. It depends on nothing but the two arguments."""
    rngs = all_streams(mocks.seed, number)
    sight_line = draw_sight_line(mocks, number)
    first, last = (C_KMS * math.log(rest * (1 + sight_line.z_qso) / LYA_ANGSTROM) for rest in _REST_ANGSTROM)
    velocity = np.arange(first, last, sight_line.pixel_width)
    wavelength = wavelength_at(velocity)

    flux = _smoothed_transmission(mocks, sight_line, velocity, rngs)
    error = _continuum_noise(mocks.noise, velocity, rngs[Stream.BRIGHTNESS])
    if mocks.source_noise:
        error *= np.sqrt(_DARK_VARIANCE_SHARE + (1 - _DARK_VARIANCE_SHARE) * flux)
    flux += error * unit_normal(rngs[Stream.NOISE], 1, len(flux))[0]
    good = ~_missing_pixels(mocks, velocity, rngs[Stream.MASK])
    continuum = draw_continuum(rngs[Stream.CONTINUUM])
    return Spectrum(
        sight_line=sight_line,
        wavelength=wavelength,
        flux=np.where(good, flux, 0).astype(np.float32),
        error=np.where(good, error, 0).astype(np.float32),
        good=good,
        continuum=continuum(wavelength / (1 + sight_line.z_qso)).astype(np.float32),
    )


def draw_sight_line(mocks: HighResolutionMocks, number: int) -> SightLine:
    """The quasar of this number. Its values are rounded, so headers and catalogues give them exactly."""
    redshift_rng = generator(mocks.seed, Stream.REDSHIFT, number)
    z_qso = round(redshift_rng.uniform(mocks.z_qso_min, mocks.z_qso_max), 4)
    instrument_rng = generator(mocks.seed, Stream.INSTRUMENT, number)
    z_low = _REST_ANGSTROM[0] * (1 + z_qso) / LYA_ANGSTROM - 1
    return SightLine(
        name=f"MOCK{number:05d}",
        z_qso=z_qso,
        layout=mocks.layouts[number % len(mocks.layouts)],
        pixel_width=round(instrument_rng.uniform(*mocks.pixel_width), 1),
        resolving_power=round(instrument_rng.uniform(*mocks.resolving_power), -2),
        dlas=draw_dlas(mocks.dlas, z_low, z_qso, generator(mocks.seed, Stream.DLA, number)),
    )


def _smoothed_transmission(
    mocks: HighResolutionMocks, sight_line: SightLine, velocity: Array, rngs: Streams
) -> Array:
    """The transmission of the forest, DLAs and metals at each pixel, smoothed by the spectrograph."""
    sigma = resolution_sigma(sight_line.resolving_power)
    points_per_pixel = math.ceil(sight_line.pixel_width / _LARGEST_FINE_STEP_KMS)
    step = sight_line.pixel_width / points_per_pixel
    margin = math.ceil(_MARGIN_WIDTHS * (sigma + sight_line.pixel_width) / step)
    points = scipy.fft.next_fast_len(points_per_pixel * len(velocity) + 2 * margin, real=True)
    grid = velocity[0] + step * (np.arange(points) - margin)

    z = np.expm1(grid / C_KMS)
    forest_z = z[z < sight_line.z_qso]
    fine = np.ones(points, np.float32)
    forests = next(flux_chunks(rngs[Stream.FIELD], lay_out(len(forest_z), step), forest_z, count=1))
    fine[: len(forest_z)] = forests[0]
    if sight_line.dlas:
        fine *= dla_transmission(LYA_ANGSTROM * (1 + z), sight_line.dlas)
    if mocks.metals is not None:
        fine *= metal_transmission(mocks.metals, grid, sight_line.z_qso, rngs[Stream.METAL])

    window = spectrograph_window(2 * np.pi * np.fft.rfftfreq(points, step), sigma, sight_line.pixel_width)
    smoothed = scipy.fft.irfft(scipy.fft.rfft(fine) * window, points)
    return smoothed[margin::points_per_pixel][: len(velocity)]


def _continuum_noise(noise: float, velocity: Array, rng: np.random.Generator) -> Array:
    """The σ of each pixel where nothing absorbs: the quasar's own level, rippled by the echelle's orders."""
    level = noise * rng.lognormal(sigma=_NOISE_SCATTER)
    return level * (1 + _BLAZE_SWING * np.cos(2 * np.pi * (velocity / _ORDER_KMS + rng.random())))


def _missing_pixels(mocks: HighResolutionMocks, velocity: Array, rng: np.random.Generator) -> Array:
    """True at single bad pixels, and in gaps whose widths are spread evenly in their logarithm."""
    missing = rng.random(len(velocity)) < mocks.bad_pixel_fraction
    for _ in range(rng.poisson(mocks.gaps)):
        centre = rng.uniform(velocity[0], velocity[-1])
        width = math.exp(rng.uniform(*np.log(_GAP_WIDTH_KMS)))
        missing |= abs(velocity - centre) < width / 2
    return missing
