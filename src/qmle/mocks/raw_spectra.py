"""The spectra of raw mocks, and the forests that a perfect analysis would make of them.

`generate_piece` multiplies each continuum by its transmission, and adds the sky and the noise.
`true_forests` divides by the true continuum and mean flux, and masks the DLAs, troughs and sky lines.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmle.forest import Forest
from qmle.mocks.contaminants import dla_transmission, metal_mean_flux, metal_transmission
from qmle.mocks.continua import MEDIAN_FLUX
from qmle.mocks.exposures import Visit, share_within_nights, visit
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.instrument import FOREST_ANGSTROM, blue_end_noise
from qmle.mocks.mock_settings import Exposures
from qmle.mocks.random_numbers import Stream, Streams, all_streams, generator, unit_normal
from qmle.mocks.raw_observing import (
    ARMS,
    FINE_STEP_KMS,
    SKY_FLUX,
    WAVELENGTH,
    near_sky_line,
    reported_matrix,
    sampler,
    sigma_pixels,
    sky_line_residuals,
    sky_line_variance,
)
from qmle.mocks.raw_quasars import MockQuasar, draw_quasars, trough_transmission
from qmle.mocks.raw_settings import RawMocks
from qmle.theory import lognormal
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, LYA_ANGSTROM, Array, redshift, wavelength_at

# A bad pixel holds this many σ of false flux and keeps its IVAR, so that ignoring MASK spoils the power.
_BAD_PIXEL_SIGMAS = 30.0

# As in DESI's analysis, a DLA is masked where it lets less than this through, and divided out elsewhere.
_LEAST_DLA_TRANSMISSION = 0.8
# A true forest with fewer unmasked pixels than this is left out.
_FEWEST_PIXELS = 20


@dataclass(frozen=True, eq=False)
class Arm:
    """The data of one arm of the spectrograph.

    `flux` and `ivar` have the shape (exposures, quasars, pixels). `bad` has the shape (quasars, pixels).
    """

    flux: Array
    ivar: Array
    bad: Array

    def coadd(self) -> "Arm":
        """The exposures' mean with inverse-variance weights, as a single exposure."""
        ivar = self.ivar.sum(axis=0, keepdims=True)
        return Arm((self.flux * self.ivar).sum(axis=0, keepdims=True) / ivar, ivar, self.bad)


@dataclass(frozen=True, kw_only=True, eq=False)
class RawSpectra:
    """The spectra of one piece. `visits` has a list for each exposure, with an entry for each quasar."""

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
        variance += sky_line_variance()
        flux += dark_noise * sky_line_residuals(len(quasars), generator(mocks.seed, Stream.SKY, piece))
    noise = dark_noise * np.sqrt(variance)

    exposures = mocks.exposures or Exposures(count=1)
    visits = [
        [visit(exposures, number, quasar.petal, mocks.petals.count) for quasar in quasars]
        for number in range(exposures.count)
    ]
    arms: dict[str, Arm] = {
        name: _observe_arm(mocks, piece, name, flux, noise, visits) for name in mocks.arms
    }
    return RawSpectra(quasars=quasars, visits=visits, arms=arms, continua=continua)


def true_forests(
    mocks: RawMocks, piece: RawSpectra, rest_frame: tuple[float, float] = FOREST_ANGSTROM
) -> Iterator[Forest]:
    """The true δ of each coadd, between two rest wavelengths in Å.

    The two wavelengths must lie on the same side of Lyα.
    """
    flux, ivar = _joined_arms(piece)
    if rest_frame[1] <= LYA_ANGSTROM:
        mean_flux = _pixel_mean_flux(mocks)
    else:
        mean_flux = np.full(len(WAVELENGTH), metal_mean_flux(mocks.metals))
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
        sigma = sigma_pixels(quasar.resolution)[part] * C_KMS * DESI_PIXEL_ANGSTROM / wavelength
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


def true_mean_flux(mocks: RawMocks, z: Array) -> Array:
    """The mean transmission of the forest and the metals together."""
    forest = lognormal.mean_flux(z) if mocks.forest else np.ones_like(z)
    return forest * metal_mean_flux(mocks.metals)


def _smoothed_transmission(mocks: RawMocks, piece: int, quasars: list[MockQuasar]) -> Array:
    """The transmission of the forest, DLAs and metals after smoothing, of shape (quasars, pixels)."""
    grid = sampler(0).fine_velocity
    wavelength = wavelength_at(grid)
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


def _observe_arm(
    mocks: RawMocks, piece: int, arm: str, flux: Array, noise: Array, visits: list[list[Visit]]
) -> Arm:
    """The exposures in one arm, given the flux and the σ of the coadd on WAVELENGTH."""
    rngs = all_streams(mocks.seed, piece, list(ARMS).index(arm))
    flux, noise = flux[:, ARMS[arm]], noise[:, ARMS[arm]]
    bad = rngs[Stream.MASK].random(flux.shape, np.float32) < mocks.bad_pixel_fraction
    exposure_noise = math.sqrt(len(visits)) * noise
    false_flux = np.where(bad, _BAD_PIXEL_SIGMAS * noise, 0)
    observed = flux + false_flux + exposure_noise * _unit_noises(mocks, flux.shape, rngs)

    petal_factors = [[mocks.petals.noise_factor(each.petal) for each in exposure] for exposure in visits]
    misstatement = (1 + mocks.noise_error) * np.array(petal_factors, np.float32)[..., None]
    return Arm(observed, 1 / (misstatement * exposure_noise) ** 2, bad)


def _unit_noises(mocks: RawMocks, shape: tuple[int, ...], rngs: Streams) -> Array:
    """Noise of unit variance, of shape (exposures, quasars, pixels).

    The exposures' mean is drawn first, and then their scatter around it. The exposures are still independent,
    and their coadd is the same however many there are.
    """
    of_the_coadd = unit_normal(rngs[Stream.NOISE], *shape)
    if mocks.exposures is None:
        return of_the_coadd[None]
    count = mocks.exposures.count
    scatter = np.array([unit_normal(rngs[Stream.EXPOSURE_NOISE], *shape) for _ in range(count)])
    independent = of_the_coadd / math.sqrt(count) + scatter - scatter.mean(axis=0)
    return np.array(list(share_within_nights(mocks.exposures, independent, rngs[Stream.NIGHT_NOISE])))


@lru_cache(maxsize=1)
def _pixel_mean_flux(mocks: RawMocks) -> Array:
    """The true mean flux in the forest, at each pixel of WAVELENGTH."""
    return true_mean_flux(mocks, redshift(WAVELENGTH))


def _joined_arms(piece: RawSpectra) -> tuple[Array, Array]:
    """The flux and its inverse variance over all exposures and arms, each of shape (quasars, pixels)."""
    shape = (len(piece.quasars), max(ARMS[name].stop for name in piece.arms))
    weighted_flux, ivar = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for name, arm in piece.arms.items():
        weights = np.where(arm.bad, 0, arm.ivar)
        weighted_flux[:, ARMS[name]] += (weights * arm.flux).sum(axis=0)
        ivar[:, ARMS[name]] += weights.sum(axis=0)
    return np.divide(weighted_flux, ivar, out=weighted_flux, where=ivar > 0), ivar
