"""The δ that a perfect analysis would make of raw mocks: the true continuum, and every contaminant masked."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qmle.forest import Forest
from qmle.mocks.dlas import dla_transmission
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.mocks.metals import metal_mean_flux
from qmle.mocks.raw.optics import ARMS, PIXEL_ANGSTROM, WAVELENGTH, reported_matrix, sigma_pixels
from qmle.mocks.raw.settings import RawMocks
from qmle.mocks.raw.sky import near_sky_line
from qmle.mocks.raw.spectra import Piece
from qmle.mocks.raw.troughs import trough_transmission
from qmle.theory import lognormal
from qmle.units import C_KMS, LYA_ANGSTROM, Array, redshift

# As in DESI's analysis, a DLA is masked where it lets less than this through, and divided out elsewhere.
_LEAST_DLA_TRANSMISSION = 0.8
_FEWEST_PIXELS = 20


def true_mean_flux(mocks: RawMocks, z: Array) -> Array:
    """The mean transmission of the forest and the metals together."""
    forest = lognormal.mean_flux(z) if mocks.forest else np.ones_like(z)
    return forest * metal_mean_flux(mocks.metals)


def true_forests(
    mocks: RawMocks, piece: Piece, rest_frame: tuple[float, float] = FOREST_ANGSTROM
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


def _joined_arms(piece: Piece) -> tuple[Array, Array]:
    """The flux and its inverse variance over all exposures and arms, each of shape (quasars, pixels)."""
    shape = (len(piece.quasars), max(ARMS[name].stop for name in piece.arms))
    weighted_flux, ivar = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for name, arm in piece.arms.items():
        weights = arm.ivar * ~arm.bad
        weighted_flux[:, ARMS[name]] += (weights * arm.flux).sum(axis=0)
        ivar[:, ARMS[name]] += weights.sum(axis=0)
    return np.divide(weighted_flux, ivar, out=weighted_flux, where=ivar > 0), ivar
