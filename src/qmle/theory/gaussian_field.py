"""The Gaussian field under the log-normal model: its power, variance and correlation function.

The Fourier integrals here span ten decades in k. Each is taken along a ray in the complex plane, where
the oscillating factor decays. The trapezoid rule in the logarithm then converges to rounding with a few
hundred points.
"""

from functools import cache

import numpy as np

from qmle.units import Array

LOG_K_TABLE = np.arange(np.log(1e-8), np.log(4.0), 0.04)
"""ln k (k in s/km) of the tabulated transforms."""

_LOG_STEP = 0.08
_K_NODES = np.exp(np.arange(np.log(1e-8), np.log(1e3), _LOG_STEP))


def gaussian_power(k: Array) -> Array:
    """P(k) of the Gaussian field in km/s, for k > 0 in s/km."""
    log_k = np.log(k / 0.001)
    return np.exp((0.5 - 0.26 * log_k) * log_k) / (1 + (k / 0.04) ** 1.8)


@cache
def variance() -> float:
    """σ² = ∫ P dk / π."""
    return float(_LOG_STEP * np.sum(_K_NODES * gaussian_power(_K_NODES)) / np.pi)


def correlation(v: Array, angle: float = 0.0) -> Array:
    """ρ = ξ_G / σ² at the complex separations v·e^{i·angle}, for v ≥ 0 in km/s and |angle| ≤ π/8."""
    # The cosine's two exponentials each get the ray on which k·v has the phase ±π/4.
    wave = np.exp(1j * np.exp(1j * np.pi / 4) * np.outer(v, _K_NODES))
    up, down = (_K_NODES * np.exp(1j * (side * np.pi / 4 - angle)) for side in (1, -1))
    total = wave @ (up * gaussian_power(up)) + wave.conj() @ (down * gaussian_power(down))
    return _LOG_STEP * total / (2 * np.pi * variance())


@cache
def correlation_power_transforms(count: int) -> Array:
    """2 ∫₀^∞ cos(kv) ρⁿ(v) dv in km/s for n = 1 ... count, on LOG_K_TABLE. Shape (count, k)."""
    # Near v = 0, ρ = 1 − v²/2s², so its powers stay bounded up to an angle of π/4. Take half of that.
    angle = np.pi / 8
    v = np.exp(np.arange(np.log(1e-16), np.log(1e7), _LOG_STEP))
    ray = v * np.exp(1j * angle)
    powers = np.cumprod(np.broadcast_to(correlation(v, angle), (count, len(v))), axis=0)
    kernel = 2 * _LOG_STEP * ray[:, None] * np.exp(1j * np.outer(ray, np.exp(LOG_K_TABLE)))
    # Subnormal numbers would slow the product tenfold.
    powers[abs(powers) < 1e-100] = 0
    kernel[abs(kernel) < 1e-100] = 0
    return powers.real.copy() @ kernel.real.copy() - powers.imag.copy() @ kernel.imag.copy()
