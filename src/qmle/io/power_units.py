"""The units in which other people's tables give k and P."""

import re
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.units import C_KMS, LYA_ANGSTROM, Array

_ANGSTROM = r"(å|a|aa|angstroms?)"
_PER_VELOCITY = r"s/km|skm-1|km-1s|\(km/s\)-1|1/\(km/s\)"
_PER_ANGSTROM = rf"1/{_ANGSTROM}|{_ANGSTROM}-1"
# `P(k)` is a name, although its bracket stands where a unit would.
_NO_UNIT = r"|k|k,z|z,k|-+"
# No forest has power beyond this in s/km, while tables in 1/Å or h/Mpc all pass it.
_LARGEST_K = 1.0


def velocity_scales(k: Array, z: Array, k_unit: str, power_unit: str, path: Path) -> tuple[Array, Array]:
    """The factors that bring k to s/km and P to km/s. A power without a unit has that of 1/k."""
    angstrom_per_velocity = LYA_ANGSTROM * (1 + z) / C_KMS
    if _is(_PER_ANGSTROM, k_unit):
        k_scale = angstrom_per_velocity
    elif _is(_PER_VELOCITY, k_unit) or (_is(_NO_UNIT, k_unit) and k.max() <= _LARGEST_K):
        k_scale = np.ones(len(k))
    else:
        found = f"reaches {k.max():.3g}" if _is(_NO_UNIT, k_unit) else f"is in {k_unit}"
        raise QmleError(f"{path}: k {found}. Give it in s/km, or head its column k[1/A] if it is in 1/Å")
    if _is(_NO_UNIT, power_unit):
        return k_scale, 1 / k_scale
    if _is(_ANGSTROM, power_unit):
        return k_scale, 1 / angstrom_per_velocity
    if _is(r"km/s|kms-1|s-1km", power_unit):
        return k_scale, np.ones(len(k))
    raise QmleError(f"{path}: the power is in {power_unit}; it must be in km/s or Å")


def _is(pattern: str, unit: str) -> bool:
    return re.fullmatch(pattern, re.sub(r"[\s^*.{}]", "", unit.lower())) is not None
