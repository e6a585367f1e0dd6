"""Damped Lyα absorbers (DLAs), with a catalogue that misses some."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import voigt_profile

from qmle.mocks.survey import Probability
from qmle.settings.section import Section
from qmle.units import C_KMS, LYA_ANGSTROM, Array

LOG_COLUMN_RANGE = (20.3, 22.0)
"""log₁₀ of N_HI in cm⁻². Between these the number of DLAs falls as dn/dN ∝ N⁻²."""
DOPPLER_KMS = 20.0
# Lyα and Lyβ: the wavelength in Å, the oscillator strength, and the damping constant Γ in 1/s.
_LYMAN_LINES = ((LYA_ANGSTROM, 0.4164, 6.265e8), (1025.722, 0.07914, 1.897e8))
_CROSS_SECTION_CM2_HZ = 0.02654  # π e² / (m_e c)
_KM_PER_ANGSTROM = 1e-13


class Dlas(Section):
    """How many DLAs lie in a unit of redshift, and the share of them that the catalogue lists."""

    per_redshift: Annotated[float, Field(gt=0, le=20)] = 0.25
    completeness: Probability = 0.85


@dataclass(frozen=True)
class Dla:
    z: float
    log_column: float
    listed: bool
    """True if the incomplete catalogue has it."""


def draw_dlas(dlas: Dlas | None, z_low: float, z_qso: float, rng: np.random.Generator) -> list[Dla]:
    """The DLAs of one sight line, above the redshift `z_low`. They are not correlated with the forest."""
    if dlas is None:
        return []
    count = rng.poisson(dlas.per_redshift * max(z_qso - z_low, 0))
    redshifts = z_low + (z_qso - z_low) * rng.random(count)
    # dn/dN ∝ N⁻² makes 1/N uniform.
    lowest, highest = LOG_COLUMN_RANGE
    log_columns = -np.log10(rng.uniform(10**-highest, 10**-lowest, count))
    listed = rng.random(count) < dlas.completeness
    return [Dla(*row) for row in zip(redshifts.tolist(), log_columns.tolist(), listed.tolist(), strict=True)]


def dla_transmission(wavelength: Array, dlas: Iterable[Dla]) -> Array:
    """e^−τ at these wavelengths (Å), with τ(v) = (π e² / m_e c) f λ₀ N φ(v) for the Voigt profile φ."""
    depth = np.zeros(len(wavelength))
    for dla in dlas:
        for rest_wavelength, strength, damping in _LYMAN_LINES:
            rest_km = rest_wavelength * _KM_PER_ANGSTROM
            offset = C_KMS * (wavelength / (rest_wavelength * (1 + dla.z)) - 1)
            profile = voigt_profile(offset, DOPPLER_KMS / np.sqrt(2), damping * rest_km / (4 * np.pi))
            depth += _CROSS_SECTION_CM2_HZ * strength * rest_km * 10**dla.log_column * profile
    # Beyond this depth single precision would give subnormal numbers, which are slow.
    return np.exp(-np.minimum(depth, 30))
