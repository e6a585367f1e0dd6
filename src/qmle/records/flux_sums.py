"""What the first pass over a sample gathers, to fit its mean flux."""

from dataclasses import dataclass, field

import numpy as np

from qmle.units import Array

# The mean flux curves by under 0.02% across such a bin. The bins reach beyond any quasar.
Z_STEP = 0.05
Z_BINS = 400


def _zeros() -> Array:
    return np.zeros(Z_BINS)


@dataclass(frozen=True, eq=False)
class FluxSums:
    """Σw, Σw z and Σw F in bins of `Z_STEP` from z = 0. The mean flux of a bin has a variance near 1 / Σw."""

    weight: Array = field(default_factory=_zeros)
    weighted_z: Array = field(default_factory=_zeros)
    weighted_flux: Array = field(default_factory=_zeros)

    def __add__(self, other: "FluxSums") -> "FluxSums":
        return FluxSums(
            self.weight + other.weight,
            self.weighted_z + other.weighted_z,
            self.weighted_flux + other.weighted_flux,
        )
