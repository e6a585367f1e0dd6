"""The troughs of broad absorption lines (BAL), which a quasar's own outflow cuts into its spectrum."""

from dataclasses import dataclass

import numpy as np

from qmle.mocks.raw.settings import Bal
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# The rest wavelength in Å, and the depth beside that of C IV.
_LINES = {
    "C IV": (1549.1, 1.0),
    "Si IV red": (1402.8, 0.3),
    "Si IV blue": (1393.8, 0.4),
    "N V": (1240.8, 0.8),
    "Lyα": (LYA_ANGSTROM, 0.5),
    "C III": (1175.3, 0.2),
    "P V red": (1128.0, 0.15),
    "P V blue": (1118.0, 0.2),
}
_SLOWEST_KMS = (1000.0, 18_000.0)
_WIDTH_KMS = (2000.0, 5000.0)
_DEPTH = (0.3, 0.9)


@dataclass(frozen=True)
class Trough:
    """An outflow between two speeds in km/s, and the share of the light that C IV takes at its middle."""

    slowest: float
    fastest: float
    depth: float


def draw_trough(bal: Bal | None, rng: np.random.Generator) -> Trough | None:
    slowest, width, depth = (rng.uniform(*limits) for limits in (_SLOWEST_KMS, _WIDTH_KMS, _DEPTH))
    chance = rng.random()
    return Trough(slowest, slowest + width, depth) if bal is not None and chance < bal.probability else None


def trough_transmission(rest_wavelength: Array, trough: Trough | None) -> Array:
    """The share of the light that passes. It is exactly 1 outside the trough's speeds."""
    transmission = np.ones(len(rest_wavelength))
    if trough is None:
        return transmission
    for line, strength in _LINES.values():
        speed = C_KMS * (1 - rest_wavelength / line)
        across = (speed - trough.slowest) / (trough.fastest - trough.slowest)
        inside = (across > 0) & (across < 1)
        transmission[inside] *= 1 - strength * trough.depth * np.sin(np.pi * across[inside]) ** 2
    return transmission
