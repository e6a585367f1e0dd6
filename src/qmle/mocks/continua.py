"""Quasar continua: a power law with Gaussian emission lines, both of which differ between quasars."""

from dataclasses import dataclass

import numpy as np

from qmle.units import Array

MEDIAN_FLUX = 2.0
"""The median quasar's power law at the pivot wavelength, in DESI's unit of 10⁻¹⁷ erg / (s cm² Å)."""
_PIVOT_ANGSTROM = 1115.0
_LOG_BRIGHTNESS_SCATTER = 0.6
_SLOPE, _SLOPE_SCATTER = -1.5, 0.6
# The scatter in the logarithm of three factors: one on the peaks of all of a quasar's lines, one on the
# peak of each single line, and one on the widths of all its lines.
_COMMON_SCATTER, _LINE_SCATTER, _WIDTH_SCATTER = 0.25, 0.2, 0.15
# Each line's centre and Gaussian σ in Å, and its peak in units of the power law. They are round numbers
# that resemble those of a composite spectrum.
_LINES = {
    "Lyβ + O VI": (1033.0, 7.5, 0.50),
    "N II + Fe II": (1071.0, 7.0, 0.10),
    "Fe III + P V": (1123.0, 8.0, 0.10),
    "C III*": (1175.5, 5.0, 0.06),
    "Lyα, broad": (1215.7, 16.0, 0.90),
    "Lyα, narrow": (1215.7, 4.5, 1.80),
    "N V": (1240.0, 6.0, 0.55),
    "Si II": (1262.0, 6.0, 0.15),
    "O I": (1304.0, 6.0, 0.15),
    "C II": (1335.0, 6.0, 0.08),
    "Si IV + O IV]": (1399.0, 11.0, 0.32),
    "C IV": (1549.0, 13.0, 1.10),
    "He II + O III]": (1650.0, 18.0, 0.15),
    "C III]": (1906.0, 20.0, 0.40),
    "Mg II": (2799.0, 30.0, 0.45),
}
_CENTRES, _WIDTHS, _PEAKS = np.array(list(_LINES.values())).T
# A line is cut off this many σ from its centre.
_REACH_SIGMAS = 6.0


@dataclass(frozen=True, eq=False)
class QuasarContinuum:
    """C(λ) = brightness (λ / pivot)^slope (1 + Σ peak exp(−(λ − centre)² / 2 width²)) in the rest frame."""

    brightness: float
    slope: float
    peaks: Array
    widths: Array

    def __call__(self, rest_wavelength: Array) -> Array:
        """The continuum at rest wavelengths in Å, which must increase."""
        lines = np.ones(len(rest_wavelength))
        starts = np.searchsorted(rest_wavelength, _CENTRES - _REACH_SIGMAS * self.widths)
        stops = np.searchsorted(rest_wavelength, _CENTRES + _REACH_SIGMAS * self.widths)
        for line in np.flatnonzero(stops > starts):
            near = slice(starts[line], stops[line])
            distance = (rest_wavelength[near] - _CENTRES[line]) / self.widths[line]
            lines[near] += self.peaks[line] * np.exp(-(distance**2) / 2)
        return self.brightness * (rest_wavelength / _PIVOT_ANGSTROM) ** self.slope * lines


def draw_continuum(
    rng: np.random.Generator, diversity: float = 1.0, *, emission_lines: bool = True
) -> QuasarContinuum:
    """A random quasar's continuum. `diversity` scales every scatter but that of the brightness."""
    brightness = MEDIAN_FLUX * rng.lognormal(sigma=_LOG_BRIGHTNESS_SCATTER)
    slope = _SLOPE + diversity * _SLOPE_SCATTER * rng.standard_normal()
    log_peaks = _COMMON_SCATTER * rng.standard_normal() + _LINE_SCATTER * rng.standard_normal(len(_PEAKS))
    log_width = _WIDTH_SCATTER * rng.standard_normal()
    peaks = _PEAKS * np.exp(diversity * log_peaks) if emission_lines else np.zeros(len(_PEAKS))
    return QuasarContinuum(brightness, slope, peaks, _WIDTHS * np.exp(diversity * log_width))
