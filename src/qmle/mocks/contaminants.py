"""The absorbers that contaminate a mock forest: damped Lyα systems (DLAs) and metal doublets.

The DLAs come with a catalogue that misses some. The doublets are scattered at random in velocity, so the
mean and the power of their absorption are known exactly. Neither is correlated with the forest.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import voigt_profile

from qmle.mocks.mock_settings import Dlas, Metals
from qmle.theory.lognormal import flux_power
from qmle.units import C_KMS, LYA_ANGSTROM, Array, velocity

# The range of log₁₀ N_HI, with N_HI in cm⁻². Within it the number of DLAs falls as dn/dN ∝ N⁻².
_LOG_COLUMN_RANGE = (20.3, 22.0)
_DLA_DOPPLER_KMS = 20.0
# Lyα and Lyβ: the wavelength in Å, the oscillator strength, and the damping constant Γ in 1/s.
_LYMAN_LINES = ((LYA_ANGSTROM, 0.4164, 6.265e8), (1025.722, 0.07914, 1.897e8))
_CROSS_SECTION_CM2_HZ = 0.02654  # π e² / (m_e c)
_KM_PER_ANGSTROM = 1e-13

# The rest wavelengths in Å. All three doublets lie redwards of the side band, so the side band and the
# forest have the same metals on average.
_DOUBLETS = {"C IV": (1548.204, 1550.781), "Si IV": (1393.760, 1402.773), "Mg II": (2796.354, 2803.532)}
# The share of all metal systems that each doublet has.
_DOUBLET_SHARES = np.array([0.5, 0.2, 0.3])
_BLUE_LINES, _RED_LINES = np.array(list(_DOUBLETS.values())).T
_SEPARATIONS_KMS = C_KMS * np.log(_RED_LINES / _BLUE_LINES)
# The ratio of the red line's optical depth to the blue line's.
_RED_LINE_STRENGTH = 0.5
_LOG_DEPTH_SCATTER = 0.7
# A metal line is cut off this far from its centre.
_REACH_IN_DOPPLER_WIDTHS = 4.0
# The exact statistics are sums on this periodic grid, far longer than a doublet and finer than a line.
_THEORY_STEP_KMS, _THEORY_POINTS = 2.0, 2**15


@dataclass(frozen=True)
class Dla:
    """One DLA: its redshift, and log₁₀ of its N_HI in cm⁻²."""

    z: float
    log_column: float
    listed: bool
    """True if the incomplete catalogue lists this DLA."""


@dataclass(frozen=True, eq=False)
class TruePower:
    """The three parts of the power of δ in km/s, each of shape (z, k).

    The transmissions multiply, so 1 + δ = (1 + δ_forest)(1 + δ_metals). A side band measures `metals`
    alone, and its subtraction leaves `product`, the power of δ_forest δ_metals.
    """

    forest: Array
    metals: Array
    product: Array


def draw_dlas(dlas: Dlas | None, z_low: float, z_qso: float, rng: np.random.Generator) -> list[Dla]:
    """The DLAs of one sight line, above the redshift `z_low`. They are not correlated with the forest."""
    if dlas is None:
        return []
    count = rng.poisson(dlas.per_redshift * max(z_qso - z_low, 0))
    redshifts = z_low + (z_qso - z_low) * rng.random(count)
    # dn/dN ∝ N⁻² makes 1/N uniform.
    lowest, highest = _LOG_COLUMN_RANGE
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
            profile = voigt_profile(offset, _DLA_DOPPLER_KMS / np.sqrt(2), damping * rest_km / (4 * np.pi))
            depth += _CROSS_SECTION_CM2_HZ * strength * rest_km * 10**dla.log_column * profile
    # Beyond an optical depth of 30, single precision would give subnormal numbers, which are slow.
    return np.exp(-np.minimum(depth, 30))


def metal_transmission(metals: Metals, grid: Array, z_qso: float, rng: np.random.Generator) -> Array:
    """The metals' e^−τ along one sight line, on an even grid of velocities v = c ln(λ / λ_Lyα)."""
    step = (grid[-1] - grid[0]) / (len(grid) - 1)
    reach = _REACH_IN_DOPPLER_WIDTHS * metals.doppler
    low, high = grid[0] - _SEPARATIONS_KMS.max() - reach, grid[-1] + reach
    count = rng.poisson(metals.per_1000_kms * (high - low) / 1000)
    blue_centres = rng.uniform(low, high, count)
    ions = rng.choice(len(_DOUBLET_SHARES), count, p=_DOUBLET_SHARES)
    blue_depths = metals.depth * rng.lognormal(sigma=_LOG_DEPTH_SCATTER, size=count)
    behind_the_quasar = blue_centres > velocity(_BLUE_LINES[ions] * (1 + z_qso))
    blue_depths[behind_the_quasar] = 0

    centres = np.concatenate([blue_centres, blue_centres + _SEPARATIONS_KMS[ions]])[:, None]
    depths = np.concatenate([blue_depths, _RED_LINE_STRENGTH * blue_depths])[:, None]
    half = math.ceil(reach / step)
    points = np.rint((centres - grid[0]) / step).astype(int) + np.arange(-half, half + 1)  # (lines, taps)
    line_depths = depths * np.exp(-(((grid[0] + step * points - centres) / metals.doppler) ** 2))
    inside = (points >= 0) & (points < len(grid))
    depth = np.bincount(points[inside], line_depths[inside], len(grid))
    return np.exp(-depth.astype(np.float32))


def metal_mean_flux(metals: Metals | None) -> float:
    """⟨e^−τ⟩ = exp(−n ⟨∫ a dv⟩), for n doublets per km/s that each absorb the share a(v) of the light."""
    if metals is None:
        return 1.0
    absorptions, densities = _representative_doublets(metals)
    return math.exp(-_THEORY_STEP_KMS * densities @ absorptions.sum(axis=1))


def true_power(metals: Metals | None, k: Array, z: Array) -> TruePower:
    """The power of δ in the forest's range without DLAs. It holds for k up to 1.5 s/km."""
    forest = flux_power(k, z)
    if metals is None:
        return TruePower(forest, np.zeros_like(forest), np.zeros_like(forest))
    modes = 2 * np.pi * np.fft.rfftfreq(_THEORY_POINTS, _THEORY_STEP_KMS)
    metal_correlation = _metal_correlation(metals)
    forest_correlation = np.fft.irfft(flux_power(modes, z)) / _THEORY_STEP_KMS

    def power_of(correlation: Array) -> Array:
        return np.interp(k, modes, _THEORY_STEP_KMS * np.fft.rfft(correlation).real)

    return TruePower(
        forest=forest,
        metals=np.tile(power_of(metal_correlation), (len(z), 1)),
        product=np.array([power_of(row * metal_correlation) for row in forest_correlation]),
    )


def _metal_correlation(metals: Metals) -> Array:
    """ξ(u) = exp(n ⟨∫ a(v) a(v + u) dv⟩) − 1 on the periodic grid, which is exact for a Poisson process."""
    absorptions, densities = _representative_doublets(metals)
    overlap = _THEORY_STEP_KMS * np.fft.irfft(densities @ abs(np.fft.rfft(absorptions)) ** 2)
    return np.expm1(overlap)


@lru_cache(maxsize=1)
def _representative_doublets(metals: Metals) -> tuple[Array, Array]:
    """The doublets that stand for all others in a quadrature over ions and optical depths.

    Returns the absorption a = 1 − e^−τ of each, with the shape (doublets, points), and its number per km/s.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    depths = metals.depth * np.exp(_LOG_DEPTH_SCATTER * nodes)
    offsets = _THEORY_STEP_KMS * (np.arange(_THEORY_POINTS) - _THEORY_POINTS // 2)
    blue_line = np.exp(-((offsets / metals.doppler) ** 2))
    red_lines = np.exp(-(((offsets - _SEPARATIONS_KMS[:, None]) / metals.doppler) ** 2))
    profiles = blue_line + _RED_LINE_STRENGTH * red_lines  # (ions, points)
    absorptions = -np.expm1(-depths[:, None] * profiles[:, None])  # (ions, depths, points)
    densities = metals.per_1000_kms / 1000 * np.outer(_DOUBLET_SHARES, weights / weights.sum())
    return absorptions.reshape(-1, _THEORY_POINTS), densities.ravel()
