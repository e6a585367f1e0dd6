"""Mock spectra as BOSS observes them: a continuum times the transmission, on one plate or on two.

An `SdssTarget` is drawn apart from its spectra, so the catalogues can be written without them.
"""

import math
from dataclasses import dataclass

import numpy as np

from qmle.mocks.contaminants import Dla, dla_transmission, draw_dlas, metal_transmission
from qmle.mocks.continua import MEDIAN_FLUX, draw_continuum
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.instrument import blue_end_noise, make_sampler
from qmle.mocks.random_numbers import Stream, generator, unit_normal
from qmle.mocks.sdss_settings import SdssMocks
from qmle.sdss_instrument import FIBERS_PER_PLATE, LOG_STEP, PIXEL_KMS, wdisp_correction
from qmle.units import C_KMS, LYA_ANGSTROM, Array, velocity, wavelength_at

LOGLAM = LOG_STEP * np.arange(35563, 40170)
"""The pixels of every spectrum, from 3600 to 10,400 Å."""
_WAVELENGTH = 10**LOGLAM
# Absorption is simulated up to this wavelength in Å at rest, which lies beyond the side band.
_REDDEST_REST_ANGSTROM = 1400.0
# DLAs lie at Lyα redshifts above that of this wavelength in Å at rest.
_BLUEST_DLA_REST_ANGSTROM = 1030.0
_FINE_STEP_KMS = 10.0

# WDISP falls from a value in this range at the blue end towards one in the next, over this many Å.
_BLUE_WDISP, _RED_WDISP, _WDISP_FALL_ANGSTROM = (1.1, 1.5), (0.75, 0.95), 900.0
_WIDEST_SIGMA_KMS = 1.6 * PIXEL_KMS
# The logarithm of the noise scatters by this much between spectra.
_NOISE_SCATTER = 0.3
# With `source_noise`, the sky is as bright as this many median quasars.
_SKY_FLUX = 10 * MEDIAN_FLUX
# A bad pixel holds this many σ of false flux and keeps its IVAR, so that ignoring the mask spoils the power.
_BAD_PIXEL_SIGMAS = 30.0

_FIRST_THING_ID = 400_000_000
# The first plate and the day of the first observations, and of the repeats.
_PLATES_AND_MJDS = ((4000, 55500), (8000, 57500))
# The targets lie on a grid of this step in degrees, with the targets of one plate in each row.
_GRID_DEGREES = 0.01


@dataclass(frozen=True, kw_only=True)
class SdssTarget:
    """All that is known of an object before its spectra are made. `ra` and `dec` are in degrees."""

    id: int
    ra: float
    dec: float
    z: float
    is_star: bool
    plates: int
    """The number of plates on which it is observed."""
    dlas: list[Dla]


@dataclass(frozen=True, kw_only=True, eq=False)
class PlateSpectrum:
    """One object's spectrum from one plate, at the pixels LOGLAM."""

    plate: int
    mjd: int
    fiber: int
    pipeline_z: float
    has_bad_redshift: bool
    flux: Array
    ivar: Array
    bad: Array
    wdisp: Array
    """The Gaussian σ in pixels as the pipeline states it, which is too small by `wdisp_correction`."""
    continuum: Array


def draw_target(mocks: SdssMocks, number: int) -> SdssTarget:
    """The object of this number, counted from 0. Its redshift is rounded, so that files give it exactly."""
    z = round(generator(mocks.seed, Stream.REDSHIFT, number).uniform(mocks.z_qso_min, mocks.z_qso_max), 4)
    star_chance, repeat_chance = generator(mocks.seed, Stream.PLAN, number).random(2).tolist()
    is_star = star_chance < mocks.star_fraction
    z_low = _BLUEST_DLA_REST_ANGSTROM * (1 + z) / LYA_ANGSTROM - 1
    row, column = divmod(number, FIBERS_PER_PLATE)
    return SdssTarget(
        id=_FIRST_THING_ID + number,
        ra=round(150 + _GRID_DEGREES * column, 6),
        dec=round(20 + _GRID_DEGREES * row, 6),
        z=0.0 if is_star else z,
        is_star=is_star,
        plates=2 if repeat_chance < mocks.repeat_fraction else 1,
        dlas=[] if is_star else draw_dlas(mocks.dlas, z_low, z, generator(mocks.seed, Stream.DLA, number)),
    )


def observe_target(mocks: SdssMocks, number: int, visit: int = 0) -> PlateSpectrum:
    """The spectrum of an object on its first plate, or with `visit` = 1 on its second.

    The two share their continuum and absorption, and each has its own fibre, resolution and noise.
    """
    target = draw_target(mocks, number)
    rng = generator(mocks.seed, Stream.INSTRUMENT, number, visit)
    first_plate, mjd = _PLATES_AND_MJDS[visit]
    # The step of 383 shares no factor with 1000. It spreads even a small sample over all the fibres.
    fiber = (383 * number + 250 * visit) % FIBERS_PER_PLATE + 1
    blue, red = rng.uniform(*_BLUE_WDISP), rng.uniform(*_RED_WDISP)
    wdisp = red + (blue - red) * np.exp(-(_WAVELENGTH - _WAVELENGTH[0]) / _WDISP_FALL_ANGSTROM)

    continuum_rng = generator(mocks.seed, Stream.CONTINUUM, number)
    shape = draw_continuum(continuum_rng, mocks.diversity, emission_lines=not target.is_star)
    continuum = shape(_WAVELENGTH / (1 + target.z))
    flux = continuum.copy()
    if not target.is_star:
        sigma = PIXEL_KMS * wdisp * wdisp_correction(_WAVELENGTH, fiber)
        transmission = _smoothed_transmission(mocks, number, target, sigma)
        flux[: len(transmission)] *= transmission

    noise = mocks.noise * MEDIAN_FLUX * rng.lognormal(sigma=_NOISE_SCATTER) * blue_end_noise(_WAVELENGTH)
    if mocks.source_noise:
        noise *= np.sqrt(1 + flux / _SKY_FLUX)
    bad = generator(mocks.seed, Stream.MASK, number, visit).random(len(flux)) < mocks.bad_pixel_fraction
    deviates = unit_normal(generator(mocks.seed, Stream.NOISE, number, visit), 1, len(flux))[0]
    has_bad_redshift = not target.is_star and rng.random() < mocks.bad_redshift_fraction
    return PlateSpectrum(
        plate=first_plate + number // FIBERS_PER_PLATE,
        mjd=mjd,
        fiber=fiber,
        pipeline_z=round(rng.uniform(0.5, 5), 4) if has_bad_redshift else target.z,
        has_bad_redshift=has_bad_redshift,
        flux=flux + noise * (deviates + _BAD_PIXEL_SIGMAS * bad),
        ivar=noise**-2,
        bad=bad,
        wdisp=wdisp,
        continuum=continuum,
    )


def _smoothed_transmission(mocks: SdssMocks, number: int, target: SdssTarget, sigma: Array) -> Array:
    """The transmission of the forest, DLAs and metals, from the first pixel to beyond the side band.

    `sigma` is the true Gaussian σ of each pixel in km/s.
    """
    pixels = int(np.searchsorted(_WAVELENGTH, _REDDEST_REST_ANGSTROM * (1 + target.z)))
    sampler = make_sampler(
        velocity(_WAVELENGTH[:pixels]),
        sigma[:pixels],
        np.full(pixels, PIXEL_KMS),
        _FINE_STEP_KMS,
        widest_sigma=np.full(pixels, _WIDEST_SIGMA_KMS),
    )
    grid = sampler.fine_velocity
    forest_z = np.expm1(grid[grid < C_KMS * math.log1p(target.z)] / C_KMS)
    fine = np.ones(len(grid), np.float32)
    if len(forest_z):
        layout = lay_out(len(forest_z), _FINE_STEP_KMS)
        field_rng = generator(mocks.seed, Stream.FIELD, number)
        fine[: len(forest_z)] = next(flux_chunks(field_rng, layout, forest_z, count=1))[0]
    if target.dlas:
        fine *= dla_transmission(wavelength_at(grid), target.dlas)
    if mocks.metals is not None:
        fine *= metal_transmission(mocks.metals, grid, target.z, generator(mocks.seed, Stream.METAL, number))
    return sampler.sample(fine[None])[0]
