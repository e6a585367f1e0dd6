"""Pixels whose δ is too far from zero to be forest or noise."""

import numpy as np

from qmle.forest import ForestStack
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array, redshift, spectrograph_window, velocity


def is_ordinary(stack: ForestStack, settings: Settings, limit: float) -> Array:
    """|δ| is within `limit` times the scatter that the noise and the fiducial signal predict."""
    z = redshift(stack.wavelength)
    pixel_width = float(np.median(np.diff(velocity(stack.wavelength))))
    step = np.pi / pixel_width / 128
    k, nodes = step * (np.arange(128) + 0.5), np.linspace(z[0], z[-1], 5)
    window = spectrograph_window(k, stack.resolution_sigma or 0.0, pixel_width)
    signal = np.interp(z, nodes, fiducial_power(settings.fiducial, k, nodes) @ window**2 * step / np.pi)
    return ~(stack.deltas[0] ** 2 * stack.ivar > limit**2 * (1 + signal * stack.ivar))
