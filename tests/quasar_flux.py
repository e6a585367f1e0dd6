"""Quasar spectra whose continuum and δ are known exactly. They share no code with the package."""

from dataclasses import dataclass, replace

import numpy as np
from spectrum_files import table, write_fits

SETTINGS = {
    "k_bins": [0, 0.001, 0.004, 0.012, 0.022],
    "z_bins": {"first": 2.4, "width": 0.4, "count": 4},
    "cuts": {"rest_frame": [1050, 1180]},
    "input": {"continuum": "fitted"},
}


def template(rest):
    """A power law with a weak line in the forest, Lyα, and a line in the side band."""
    lines = ((0.12, 1110, 20), (2, 1216, 12), (0.1, 1320, 25))
    return (rest / 1115) ** -1.5 * (1 + sum(a * np.exp(-0.5 * ((rest - c) / s) ** 2) for a, c, s in lines))


def becker(wavelength):
    return np.exp(0.132 - 0.751 * (wavelength / 1215.67 / 4.5) ** 2.9)


@dataclass(frozen=True)
class Quasar:
    id: int
    z: float
    wavelength: np.ndarray
    delta: np.ndarray
    continuum: np.ndarray
    mean_flux: np.ndarray
    flux: np.ndarray
    error: np.ndarray

    def times(self, factor):
        return replace(self, flux=self.flux * factor, error=self.error * factor)

    def normalised(self):
        return self.times(1 / self.continuum)


def quasars(count=12, z=(2.6, 3.6), seed=0):
    """δ is a fast wave, with opposite signs in each pair of quasars so that it cancels in their template.

    The noise is quoted but not added.
    """
    rng = np.random.default_rng(seed)
    made = []
    for number, z_qso in enumerate(np.repeat(np.linspace(*z, count)[::2], 2)[:count].tolist(), 1):
        if number % 2:
            rest = 1040 * 10 ** (1e-4 * (np.arange(1250) + rng.random()))
            wave = 0.3 * np.sin(rng.uniform(0.8, 1.2) * np.arange(len(rest)) + rng.uniform(0, 6))
        wavelength = rest * (1 + z_qso)
        delta = wave * (-1) ** number
        continuum = rng.lognormal(0, 0.6) * template(rest) * (1 + rng.normal(0, 0.03) * (rest - 1115) / 65)
        mean_flux = np.where(rest < 1215.67, becker(wavelength), 1)
        flux = continuum * mean_flux * (1 + delta)
        error = 0.05 * continuum * np.sqrt(0.2 + mean_flux * (1 + delta))
        made.append(Quasar(number, z_qso, wavelength, delta, continuum, mean_flux, flux, error))
    return made


def write_quasars(path, sample, reddest=np.inf):
    """One FITS file with a table for each quasar, up to the rest wavelength `reddest`."""
    hdus = []
    for quasar in sample:
        kept = quasar.wavelength < reddest * (1 + quasar.z)
        columns = {"WAVE": quasar.wavelength[kept], "FLUX": quasar.flux[kept], "ERROR": quasar.error[kept]}
        hdus.append(table(columns, TARGETID=quasar.id, Z_QSO=quasar.z, MEANRESO=30))
    return write_fits(path, *hdus)
