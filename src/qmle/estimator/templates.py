"""The shapes of continuum errors that are marginalised (paper, section 4.2)."""

import numpy as np

from qmle.preparation.geometry import Geometry
from qmle.settings.model import Marginalize
from qmle.units import C_KMS, Array


def continuum_templates(geometry: Geometry, marginalize: Marginalize) -> Array:
    """Powers of ln(λ/λ_Lyα). Exact projection needs only their span, and takes a well-scaled basis."""
    v = geometry.v
    x = v / C_KMS if marginalize.variance is not None else (v - v.mean()) / geometry.length
    return np.vander(x, (marginalize.log_wavelength_order or 0) + 1) * geometry.good[:, None]
