"""Raw mock quasars: their catalogue, their spectra, and the δ that a perfect analysis would make of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmle.forest import Forest
from qmle.mocks.blocks import redshift_quantiles
from qmle.mocks.contaminants import Dla, dla_transmission, draw_dlas, metal_mean_flux, metal_transmission
from qmle.mocks.continua import MEDIAN_FLUX, QuasarContinuum, draw_continuum
from qmle.mocks.exposures import Visit, share_within_nights, visit
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.instrument import FOREST_ANGSTROM, blue_end_noise
from qmle.mocks.mock_settings import Exposures
from qmle.mocks.random_numbers import Stream, generator, unit_normal
from qmle.mocks.raw_observing import (
    ARMS,
    FINE_STEP_KMS,
    PIXEL_ANGSTROM,
    RESOLUTIONS,
    SKY_FLUX,
    WAVELENGTH,
    line_residuals,
    line_variance,
    near_sky_line,
    reported_matrix,
    sampler,
    sigma_pixels,
)
from qmle.mocks.raw_settings import Bal, RawMocks
from qmle.theory import lognormal
from qmle.units import C_KMS, LYA_ANGSTROM, Array, redshift

# The rest wavelength in Å, and the depth beside that of C IV.
_LINES = {
    "C IV": (1549.1, 1.0),
    "Si IV red": (1402.8, 0.3),
    "Si IV blue": (1393.8, 0.4),
    "N V": (1240.8, 0.8),
    "Lyα": (LYA_ANGSTROM, 0.5),
    "C III": (1175.3, 0.2),
    "P V red": (1128.0, 0.15),
    "P V blue": (1118.0, 0.2),
}
_SLOWEST_KMS = (1000.0, 18_000.0)
_WIDTH_KMS = (2000.0, 5000.0)
_DEPTH = (0.3, 0.9)


@dataclass(frozen=True)
class Trough:
    """An outflow between two speeds in km/s, and the share of the light that C IV takes at its middle."""

    slowest: float
    fastest: float
    depth: float


def draw_trough(bal: Bal | None, rng: np.random.Generator) -> Trough | None:
    slowest, width, depth = (rng.uniform(*limits) for limits in (_SLOWEST_KMS, _WIDTH_KMS, _DEPTH))
    chance = rng.random()
    return Trough(slowest, slowest + width, depth) if bal is not None and chance < bal.probability else None


def trough_transmission(rest_wavelength: Array, trough: Trough | None) -> Array:
    """The share of the light that passes. It is exactly 1 outside the trough's speeds."""
    transmission = np.ones(len(rest_wavelength))
    if trough is None:
        return transmission
    for line, strength in _LINES.values():
        speed = C_KMS * (1 - rest_wavelength / line)
        across = (speed - trough.slowest) / (trough.fastest - trough.slowest)
        inside = (across > 0) & (across < 1)
        transmission[inside] *= 1 - strength * trough.depth * np.sin(np.pi * across[inside]) ** 2
    return transmission


NSIDE = 64
# As large as DESI's own, so that a reader which takes them through floating point loses digits.
FIRST_TARGET_ID = 39_627_000_000_000_000
_FIRST_EQUATORIAL_FACE = 4
# The wing of a DLA at this redshift still reaches the bluest pixel.
_LOWEST_DLA_REDSHIFT = 1.9


@dataclass(frozen=True, kw_only=True, eq=False)
class MockQuasar:
    """`ra` and `dec` are in degrees. `petal` is that of its first exposure."""

    id: int
    z: float
    ra: float
    dec: float
    petal: int
    resolution: int
    """Which of the spectrograph's RESOLUTIONS it has."""
    continuum: QuasarContinuum
    dlas: list[Dla]
    trough: Trough | None


def draw_quasars(mocks: RawMocks, piece: int) -> list[MockQuasar]:
    """The quasars of a piece, in the order of their IDs. Each effect draws from a stream of its own."""
    rngs = {stream: generator(mocks.seed, stream, piece) for stream in Stream}
    numbers = mocks.numbers(piece)
    count = len(numbers)
    redshifts = draw_redshifts(mocks, piece)
    ra, dec = _positions(healpix_pixel(piece), count, rngs[Stream.POSITION])
    return [
        MockQuasar(
            id=FIRST_TARGET_ID + number,
            z=float(redshifts[row]),
            ra=float(ra[row]),
            dec=float(dec[row]),
            petal=int(rngs[Stream.PETAL].integers(mocks.petals.count)),
            resolution=int(rngs[Stream.INSTRUMENT].integers(RESOLUTIONS)),
            continuum=draw_continuum(
                rngs[Stream.CONTINUUM], mocks.diversity, emission_lines=mocks.emission_lines
            ),
            dlas=draw_dlas(mocks.dlas, _LOWEST_DLA_REDSHIFT, float(redshifts[row]), rngs[Stream.DLA]),
            trough=draw_trough(mocks.bal, rngs[Stream.BAL]),
        )
        for row, number in enumerate(numbers)
    ]


def draw_redshifts(mocks: RawMocks, piece: int) -> Array:
    fractions = generator(mocks.seed, Stream.REDSHIFT, piece).random(len(mocks.numbers(piece)))
    return redshift_quantiles(mocks.z_qso_min, mocks.z_qso_max, fractions)


def healpix_pixel(piece: int) -> int:
    """The pixel of the sky, in the nested order, that a piece fills."""
    return _FIRST_EQUATORIAL_FACE * NSIDE**2 + piece


def _positions(pixel: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """RA and Dec in degrees of random points in a nested pixel of an equatorial face (Górski et al. 2005)."""
    face, within_face = divmod(pixel, NSIDE**2)
    # The bits of the pixel's two coordinates on its face alternate.
    bits = f"{within_face:012b}"
    x = (int(bits[1::2], 2) + rng.random(count)) / NSIDE
    y = (int(bits[0::2], 2) + rng.random(count)) / NSIDE
    ra = 90 * (face - _FIRST_EQUATORIAL_FACE) + 45 * (x - y)
    return ra % 360, np.degrees(np.arcsin(2 / 3 * (x + y - 1)))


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
class RawSpectra:
    """The quasars of one file. `visits` has a list for each exposure, with an entry for each quasar."""

    quasars: list[MockQuasar]
    visits: list[list[Visit]]
    arms: dict[str, Arm]
    continua: Array
    """The true continua on WAVELENGTH, shape (quasars, pixels)."""


def generate_piece(mocks: RawMocks, piece: int) -> RawSpectra:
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
        variance += flux / SKY_FLUX
    if mocks.sky_lines:
        variance += line_variance()
        flux += dark_noise * line_residuals(len(quasars), generator(mocks.seed, Stream.SKY, piece))
    noise = dark_noise * np.sqrt(variance)

    exposures = mocks.exposures or Exposures(count=1)
    visits = [
        [visit(exposures, number, quasar.petal, mocks.petals.count) for quasar in quasars]
        for number in range(exposures.count)
    ]
    arms: dict[str, Arm] = {name: _observe(mocks, piece, name, flux, noise, visits) for name in mocks.arms}
    return RawSpectra(quasars=quasars, visits=visits, arms=arms, continua=continua)


def _smoothed_transmission(mocks: RawMocks, piece: int, quasars: list[MockQuasar]) -> Array:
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


# As in DESI's analysis, a DLA is masked where it lets less than this through, and divided out elsewhere.
_LEAST_DLA_TRANSMISSION = 0.8
_FEWEST_PIXELS = 20


def true_mean_flux(mocks: RawMocks, z: Array) -> Array:
    """The mean transmission of the forest and the metals together."""
    forest = lognormal.mean_flux(z) if mocks.forest else np.ones_like(z)
    return forest * metal_mean_flux(mocks.metals)


def true_forests(
    mocks: RawMocks, piece: RawSpectra, rest_frame: tuple[float, float] = FOREST_ANGSTROM
) -> Iterator[Forest]:
    """The coadds between two rest wavelengths in Å, which lie both below Lyα or both above it."""
    flux, ivar = _joined_arms(piece)
    in_the_forest = rest_frame[1] <= LYA_ANGSTROM
    mean_flux = (
        _pixel_mean_flux(mocks) if in_the_forest else np.full(len(WAVELENGTH), metal_mean_flux(mocks.metals))
    )
    for row, quasar in enumerate(piece.quasars):
        limits = (1 + quasar.z) * np.array(rest_frame)
        part = slice(*np.searchsorted(WAVELENGTH[: flux.shape[1]], limits))
        wavelength = WAVELENGTH[part]
        wings = dla_transmission(wavelength, quasar.dlas)
        kept = (ivar[row, part] > 0) & (wings >= _LEAST_DLA_TRANSMISSION)
        kept &= trough_transmission(wavelength / (1 + quasar.z), quasar.trough) == 1
        if mocks.sky_lines:
            kept &= ~near_sky_line()[part]
        if kept.sum() < _FEWEST_PIXELS:
            continue
        expected = piece.continua[row, part] * mean_flux[part] * wings
        sigma = sigma_pixels(quasar.resolution)[part] * C_KMS * PIXEL_ANGSTROM / wavelength
        yield Forest(
            wavelength=wavelength,
            delta=np.where(kept, flux[row, part] / expected - 1, 0),
            ivar=np.where(kept, ivar[row, part] * expected**2, 0),
            id=quasar.id,
            z_qso=quasar.z,
            resolution_sigma=float(sigma.mean()),
            resolution_matrix=reported_matrix(quasar.resolution)[:, part].T,
            petal=quasar.petal,
            source=f"raw mocks with seed {mocks.seed}",
        )


@lru_cache(maxsize=1)
def _pixel_mean_flux(mocks: RawMocks) -> Array:
    return true_mean_flux(mocks, redshift(WAVELENGTH))


def _joined_arms(piece: RawSpectra) -> tuple[Array, Array]:
    """The flux and its inverse variance over all exposures and arms, each of shape (quasars, pixels)."""
    shape = (len(piece.quasars), max(ARMS[name].stop for name in piece.arms))
    weighted_flux, ivar = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for name, arm in piece.arms.items():
        weights = arm.ivar * ~arm.bad
        weighted_flux[:, ARMS[name]] += (weights * arm.flux).sum(axis=0)
        ivar[:, ARMS[name]] += weights.sum(axis=0)
    return np.divide(weighted_flux, ivar, out=weighted_flux, where=ivar > 0), ivar
