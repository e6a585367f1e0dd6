"""Pixels whose δ is too far from zero to be forest or noise."""

import numpy as np

from qmle.forest import ForestStack
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array, median_pixel_width, redshift, spectrograph_window

# The signal's variance is smooth in both, and is needed to a few per cent only.
_K_NODES = 128
_Z_NODES = 5

# lyspeq 6.1.0: how many σ it allows, and the optical depth τ₀ (1 + z)^γ that bounds δ from above.
_LYSPEQ_SIGMAS = 5
_LYSPEQ_TAU_0 = 1.663e-3
_LYSPEQ_GAMMA = 4.107
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826


def is_ordinary(stack: ForestStack, settings: Settings, limit: float) -> Array:
    """|δ| is within `limit` times the scatter that the noise and the fiducial signal predict."""
    signal = _signal_variance(stack, settings)
    return ~(stack.deltas[0] ** 2 * stack.ivar > limit**2 * (1 + signal * stack.ivar))


def _signal_variance(stack: ForestStack, settings: Settings) -> Array:
    """∫ P W² dk / π up to the Nyquist frequency, in each pixel."""
    z = redshift(stack.wavelength)
    pixel_width = median_pixel_width(stack.wavelength)
    step = np.pi / pixel_width / _K_NODES
    k = step * (np.arange(_K_NODES) + 0.5)
    nodes = np.linspace(z[0], z[-1], _Z_NODES)
    window = spectrograph_window(k, stack.resolution_sigma or 0.0, pixel_width)
    return np.interp(z, nodes, fiducial_power(settings.fiducial, k, nodes) @ window**2 * step / np.pi)


def is_ordinary_to_lyspeq(stack: ForestStack) -> Array:
    """δ is within 5σ of the range from −1 to 1 / F̄.

    σ is the largest of 1, the pixel's noise, and the forest's own robust scatter.
    """
    good = stack.ivar > 0
    delta = stack.deltas[0, good]
    deviation = np.median(abs(delta - np.median(delta)))
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * (1 + len(delta) ** -0.5) * deviation
    margin = _LYSPEQ_SIGMAS * np.maximum(stack.ivar[good] ** -0.5, max(scatter, 1))
    with np.errstate(over="ignore"):
        highest = np.exp(_LYSPEQ_TAU_0 * (1 + redshift(stack.wavelength[good])) ** _LYSPEQ_GAMMA)
    ordinary = np.ones(len(good), bool)
    ordinary[good] = (delta >= -1 - margin) & (delta <= highest + margin)
    return ordinary
