"""The damped Lyman lines of a strong absorber."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qmle.units import C_KMS, LYA_ANGSTROM, Array

# Below 10¹⁸ cm⁻² a line's black core is set by its Doppler width, near 30 km/s, and not by its wings.
_LEAST_HALF_WIDTH_KMS = 100.0
# Finders agree on the redshift of one absorber to this many km/s.
_MOST_DISAGREEMENT_KMS = 800.0

Absorber = tuple[float, float]
"""An absorber's z and log₁₀ of N_HI in cm⁻²."""


@dataclass(frozen=True)
class LymanLine:
    """The atomic data of one Lyman line. Its methods take an absorber's z and log₁₀ of N_HI in cm⁻²."""

    rest_angstrom: float
    oscillator_strength: float
    decay_rate: float
    """The decay rate Γ in 1/s."""

    def wing_strength(self, log_nhi: float) -> float:
        """The a of the wings' optical depth τ = a / Δλ², in Å² in the absorber's frame.

        a = N r_e f Γ λ⁴ / (4π c), with the electron's classical radius r_e.
        """
        electron_radius_cm = 2.8179403e-13
        column_per_angstrom = 10**log_nhi * electron_radius_cm * 1e-8
        light_angstrom_per_s = C_KMS * 1e13
        atom = self.oscillator_strength * self.decay_rate * self.rest_angstrom**4
        return column_per_angstrom * atom / (4 * np.pi * light_angstrom_per_s)

    def centre(self, z: float) -> float:
        """The observed wavelength of the line in Å."""
        return self.rest_angstrom * (1 + z)

    def equivalent_width(self, z: float, log_nhi: float) -> float:
        """The observed equivalent width in Å, but no less than the width of the Doppler core.

        It is 2 √(π a) (1 + z), which for Lyα is 7.3 Å √(N / 10²⁰ cm⁻²) (1 + z).
        """
        damped = 2 * np.sqrt(np.pi * self.wing_strength(log_nhi))
        least = 2 * self.rest_angstrom * _LEAST_HALF_WIDTH_KMS / C_KMS
        return float(max(damped, least) * (1 + z))

    def wing_depth(self, wavelength: Array, z: float, log_nhi: float) -> Array:
        """The optical depth τ at observed wavelengths in Å, outside the Doppler core.

        The profile is a Lorentzian in frequency.
        """
        offset = self.rest_angstrom * (1 - self.centre(z) / wavelength)
        with np.errstate(divide="ignore"):
            return self.wing_strength(log_nhi) / offset**2


# Atomic data of Morton (2003).
LYMAN_ALPHA = LymanLine(LYA_ANGSTROM, 0.4164, 6.265e8)
LYMAN_BETA = LymanLine(1025.7223, 0.07912, 1.897e8)


def distinct_absorbers(listed: Iterable[Absorber]) -> list[Absorber]:
    """The absorbers of one quasar in order of z, without those that only list a stronger one again.

    Two finders give one absorber slightly different values, and its wings must not be divided out twice.
    """
    distinct: list[Absorber] = []
    for z, log_nhi in sorted(listed, key=lambda absorber: (-absorber[1], absorber[0])):
        if not any(_lies_in_core(z, stronger) for stronger in distinct):
            distinct.append((z, log_nhi))
    return sorted(distinct)


def _lies_in_core(z: float, absorber: Absorber) -> bool:
    centre = LYMAN_ALPHA.centre(absorber[0])
    reach = min(LYMAN_ALPHA.equivalent_width(*absorber) / 2, centre * _MOST_DISAGREEMENT_KMS / C_KMS)
    return abs(LYMAN_ALPHA.centre(z) - centre) <= reach
