"""The raw spectra of a piece: continuum times transmission, then the sky and the noise."""

import math
from dataclasses import dataclass

import numpy as np

from qmle.mocks.continua import MEDIAN_FLUX
from qmle.mocks.dlas import dla_transmission
from qmle.mocks.exposures import Visit, share_within_nights, visit
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.gaussians import unit_normal
from qmle.mocks.instrument import blue_end_noise
from qmle.mocks.metals import metal_transmission
from qmle.mocks.raw import sky
from qmle.mocks.raw.catalogue import Quasar, draw_quasars
from qmle.mocks.raw.optics import ARMS, FINE_STEP_KMS, WAVELENGTH, sampler
from qmle.mocks.raw.settings import RawMocks
from qmle.mocks.raw.troughs import trough_transmission
from qmle.mocks.streams import Stream, generator
from qmle.mocks.survey import Exposures
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# A bad pixel holds this many σ of false flux and keeps its IVAR, so a reader that ignores MASK shows it.
_BAD_PIXEL_SIGMAS = 30.0


@dataclass(frozen=True, eq=False)
class Arm:
    """One arm's data. `flux` and `ivar` have the shape (exposures, quasars, pixels), `bad` the last two."""

    flux: Array
    ivar: Array
    bad: Array

    def coadd(self) -> "Arm":
        """The exposures' mean with inverse-variance weights, as a single exposure."""
        ivar = self.ivar.sum(axis=0, keepdims=True)
        return Arm((self.flux * self.ivar).sum(axis=0, keepdims=True) / ivar, ivar, self.bad)


@dataclass(frozen=True, kw_only=True, eq=False)
class Piece:
    """The quasars of one file. `visits` has a list for each exposure, with an entry for each quasar."""

    quasars: list[Quasar]
    visits: list[list[Visit]]
    arms: dict[str, Arm]
    continua: Array
    """The true continua on WAVELENGTH, shape (quasars, pixels)."""


def generate_piece(mocks: RawMocks, piece: int) -> Piece:
    """The spectra of a piece. They depend on nothing but the two arguments."""
    quasars = draw_quasars(mocks, piece)
    continua = np.array([quasar.continuum(WAVELENGTH / (1 + quasar.z)) for quasar in quasars], np.float32)
    flux = continua * _smoothed_transmission(mocks, piece, quasars)
    for row, quasar in zip(flux, quasars, strict=True):
        if quasar.trough is not None:
            row *= trough_transmission(WAVELENGTH / (1 + quasar.z), quasar.trough)

    dark_noise = (mocks.noise * MEDIAN_FLUX * blue_end_noise(WAVELENGTH)).astype(np.float32)
    variance = np.ones_like(flux)
    if mocks.source_noise:
        variance += flux / sky.SKY_FLUX
    if mocks.sky_lines:
        variance += sky.line_variance()
        flux += dark_noise * sky.line_residuals(len(quasars), generator(mocks.seed, Stream.SKY, piece))
    noise = dark_noise * np.sqrt(variance)

    exposures = mocks.exposures or Exposures(count=1)
    visits = [
        [visit(exposures, number, quasar.petal, mocks.petals.count) for quasar in quasars]
        for number in range(exposures.count)
    ]
    arms: dict[str, Arm] = {name: _observe(mocks, piece, name, flux, noise, visits) for name in mocks.arms}
    return Piece(quasars=quasars, visits=visits, arms=arms, continua=continua)


def _smoothed_transmission(mocks: RawMocks, piece: int, quasars: list[Quasar]) -> Array:
    """Forest × DLAs × metals through the spectrograph, shape (quasars, pixels)."""
    grid = sampler(0).fine_velocity
    wavelength = LYA_ANGSTROM * np.exp(grid / C_KMS)
    if mocks.forest:
        field_rng = generator(mocks.seed, Stream.FIELD, piece)
        layout = lay_out(len(grid), FINE_STEP_KMS)
        fine = np.concatenate(list(flux_chunks(field_rng, layout, np.expm1(grid / C_KMS), len(quasars))))
    else:
        fine = np.ones((len(quasars), len(grid)), np.float32)

    metal_rng = generator(mocks.seed, Stream.METAL, piece)
    for row, quasar in zip(fine, quasars, strict=True):
        behind_the_quasar = np.searchsorted(wavelength, LYA_ANGSTROM * (1 + quasar.z))
        row[behind_the_quasar:] = 1
        if quasar.dlas:
            row *= dla_transmission(wavelength, quasar.dlas)
        if mocks.metals is not None:
            row *= metal_transmission(mocks.metals, grid, quasar.z, metal_rng)

    resolutions = np.array([quasar.resolution for quasar in quasars])
    smoothed = np.empty((len(quasars), len(WAVELENGTH)), np.float32)
    for resolution in np.unique(resolutions).tolist():
        chosen = resolutions == resolution
        smoothed[chosen] = sampler(resolution).sample(fine[chosen])
    return smoothed


def _observe(
    mocks: RawMocks, piece: int, arm: str, flux: Array, noise: Array, visits: list[list[Visit]]
) -> Arm:
    """The exposures in one arm, given the flux and the σ of the coadd on WAVELENGTH."""
    rngs = {stream: generator(mocks.seed, stream, piece, list(ARMS).index(arm)) for stream in Stream}
    flux, noise = flux[:, ARMS[arm]], noise[:, ARMS[arm]]
    bad = rngs[Stream.MASK].random(flux.shape, np.float32) < mocks.bad_pixel_fraction
    exposure_noise = math.sqrt(len(visits)) * noise
    observed = flux + _BAD_PIXEL_SIGMAS * noise * bad + exposure_noise * _unit_noises(mocks, flux.shape, rngs)

    by_petal = [[mocks.petals.noise_factor(each.petal) for each in exposure] for exposure in visits]
    misreport = (1 + mocks.noise_error) * np.array(by_petal, np.float32)[..., None]
    return Arm(observed, 1 / (misreport * exposure_noise) ** 2, bad)


def _unit_noises(mocks: RawMocks, shape: tuple[int, ...], rngs: dict[Stream, np.random.Generator]) -> Array:
    """Noise of unit variance, shape (exposures, quasars, pixels).

    The exposures' mean is drawn first and their scatter round it after. They are still independent, and
    the coadd is the same however many there are.
    """
    of_the_coadd = unit_normal(rngs[Stream.NOISE], *shape)
    if mocks.exposures is None:
        return of_the_coadd[None]
    count = mocks.exposures.count
    scatter = np.array([unit_normal(rngs[Stream.EXPOSURE_NOISE], *shape) for _ in range(count)])
    independent = of_the_coadd / math.sqrt(count) + scatter - scatter.mean(axis=0)
    return np.array(list(share_within_nights(mocks.exposures, independent, rngs[Stream.NIGHT_NOISE])))
