"""The log-normal model of the flux, and its exact mean and power (paper, section 3.4 and appendix).

A Gaussian field δ, with the variance σ² and the correlation function ξ_G, gives the flux F = exp(−x e^{2aδ}).
The flux's correlation function ξ_F is a power series in ρ = ξ_G / σ², so its power is a sum of the Fourier
transforms of ρⁿ.

Those integrals span ten decades in k. Each is taken along a ray in the complex plane, where the oscillating
factor decays. The trapezoid rule in the logarithm then converges to rounding with a few hundred points.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from qmle.units import Array

_PIVOT_REDSHIFT = 3.0
# This many terms of Mehler's series give the power to 1e-8, at z ≥ 1.5 and k ≤ 0.2 s/km.
_MEHLER_TERMS = 250
# The flux power is tabulated at these values of ln k, with k in s/km.
_LOG_K_TABLE = np.arange(np.log(1e-8), np.log(4.0), 0.04)
# The Fourier integrals take this step in ln k and in ln v.
_LOG_STEP = 0.08
_K_NODES = np.exp(np.arange(np.log(1e-8), np.log(1e3), _LOG_STEP))


def gaussian_power(k: Array) -> Array:
    """P(k) of the Gaussian field in km/s, for k > 0 in s/km (paper, equation 20)."""
    log_k = np.log(k / 0.001)
    return np.exp((0.5 - 0.26 * log_k) * log_k) / (1 + (k / 0.04) ** 1.8)


@cache
def variance() -> float:
    """The variance of the Gaussian field, σ² = ∫ P dk / π."""
    return float(_LOG_STEP * np.sum(_K_NODES * gaussian_power(_K_NODES)) / np.pi)


def growth(z: ArrayLike) -> Array:
    """The factor a(z) that scales the Gaussian field (paper, equation 21)."""
    return np.sqrt(58.6 * ((1 + np.asarray(z)) / (1 + _PIVOT_REDSHIFT)) ** -2.82)


def median_optical_depth(z: ArrayLike) -> Array:
    """x(z), the optical depth where the Gaussian field is zero (paper, equation 25)."""
    amplitude = 0.55 * ((1 + np.asarray(z)) / (1 + _PIVOT_REDSHIFT)) ** 5.1
    return amplitude * np.exp(-(growth(z) ** 2) * variance())


def flux(field: Array, z: ArrayLike) -> Array:
    """The flux F = exp(−x e^{2aδ}) for the Gaussian field δ (paper, equations 22 and 23)."""
    return np.exp(-median_optical_depth(z) * np.exp(2 * growth(z) * field))


def mean_flux(z: ArrayLike) -> Array:
    """The mean flux F̄(z) by Gauss-Hermite quadrature, in the shape of z (paper, equation 24)."""
    nodes, weights = _gauss_hermite()
    return flux(np.sqrt(variance()) * nodes, np.asarray(z, dtype=float)[..., None]) @ weights


def saddle_point_mean_flux(z: ArrayLike) -> Array:
    """The approximation of F̄(z) in closed form, from the paper's appendix."""
    from scipy.special import lambertw

    field_variance = growth(z) ** 2 * variance()
    peak = -lambertw(4 * field_variance * median_optical_depth(z)).real / 2
    return np.exp(peak * (1 - peak) / (2 * field_variance)) / np.sqrt(1 - 2 * peak)


def flux_power(k: ArrayLike, z: ArrayLike) -> Array:
    """P(k, z) of δ_F in km/s, for k ≥ 0 in s/km. The shape is that of z, then that of k."""
    shape = np.shape(z) + np.shape(k)
    k = np.ravel(k).astype(float)
    z = np.ravel(z).astype(float)
    table = mehler_coefficients(z) @ _transforms_of_correlation_powers(_MEHLER_TERMS)
    k_low, k_high = np.exp(_LOG_K_TABLE[[1, -3]])
    log_k = np.log(np.clip(k, k_low, k_high))
    power = np.exp(_interpolate_cubic(log_k, _LOG_K_TABLE, np.log(table)))
    # Below the table P is flat. Above it F responds linearly to the field's smallest ripples.
    beyond = k > k_high
    power[:, beyond] *= gaussian_power(k[beyond]) / gaussian_power(k_high)
    return power.reshape(shape)


def mehler_coefficients(z: Array) -> Array:
    """The w_n of ξ_F = Σ w_n ρⁿ for n = 1, 2, ..., where ρ = ξ_G / σ². Shape (len(z), _MEHLER_TERMS).

    Mehler's formula solves the paper's double integral: w_n = ⟨F He_n(δ/σ)⟩² / (n! F̄²).
    """
    nodes, weighted_polynomials = _hermite_projection()
    moments = flux(np.sqrt(variance()) * nodes, z[:, None]) @ weighted_polynomials
    return (moments[:, 1:] / moments[:, :1]) ** 2


@cache
def _transforms_of_correlation_powers(count: int) -> Array:
    """2 ∫₀^∞ cos(kv) ρⁿ(v) dv in km/s for n = 1 ... count, on _LOG_K_TABLE. Shape (count, k)."""
    # Near v = 0, ρ = 1 − v²/2s², so its powers stay bounded up to an angle of π/4. Take half of that.
    angle = np.pi / 8
    v = np.exp(np.arange(np.log(1e-16), np.log(1e7), _LOG_STEP))
    ray = v * np.exp(1j * angle)
    powers = np.cumprod(np.broadcast_to(_correlation(v, angle), (count, len(v))), axis=0)
    kernel = 2 * _LOG_STEP * ray[:, None] * np.exp(1j * np.outer(ray, np.exp(_LOG_K_TABLE)))
    # Subnormal numbers would slow the product tenfold.
    powers[abs(powers) < 1e-100] = 0
    kernel[abs(kernel) < 1e-100] = 0
    return powers.real.copy() @ kernel.real.copy() - powers.imag.copy() @ kernel.imag.copy()


def _correlation(v: Array, angle: float = 0.0) -> Array:
    """ρ = ξ_G / σ² at the complex separations v·e^{i·angle}, for v ≥ 0 in km/s and |angle| ≤ π/8."""
    # The cosine's two exponentials each get the ray on which k·v has the phase ±π/4.
    wave = np.exp(1j * np.exp(1j * np.pi / 4) * np.outer(v, _K_NODES))
    up, down = (_K_NODES * np.exp(1j * (side * np.pi / 4 - angle)) for side in (1, -1))
    total = wave @ (up * gaussian_power(up)) + wave.conj() @ (down * gaussian_power(down))
    return _LOG_STEP * total / (2 * np.pi * variance())


@cache
def _gauss_hermite() -> tuple[Array, Array]:
    """Nodes and weights for the mean over a unit Gaussian."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(200)
    kept = abs(nodes) < 9
    return nodes[kept], weights[kept] / weights.sum()


@cache
def _hermite_projection() -> tuple[Array, Array]:
    """Nodes u, and the weights (nodes, n) that give ⟨f(u) He_n(u)⟩ / √n! for a unit Gaussian u.

    Evenly spaced nodes converge as fast as Gauss-Hermite ones here, and do not overflow at high n.
    """
    nodes, step = np.linspace(-11, 11, 301, retstep=True)
    rows = np.empty((_MEHLER_TERMS + 1, len(nodes)))
    rows[0] = step * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
    rows[1] = nodes * rows[0]
    for n in range(1, _MEHLER_TERMS):
        rows[n + 1] = (nodes * rows[n] - np.sqrt(n) * rows[n - 1]) / np.sqrt(n + 1)
    return nodes, rows.T.copy()


def _interpolate_cubic(x: Array, grid: Array, rows: Array) -> Array:
    """Interpolate each row from an even grid to x, with cubics. SciPy's splines take too long to import."""
    position = (x - grid[0]) / (grid[1] - grid[0])
    cell = np.clip(position.astype(int), 1, len(grid) - 3)
    t = position - cell
    weights = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    result = np.zeros((len(rows), len(x)))
    for offset, weight in enumerate(weights, start=-1):
        result += weight * rows.take(cell + offset, axis=1)
    return result
