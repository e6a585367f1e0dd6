"""The shapes of continuum errors that are marginalised (paper, section 4.2)."""

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polyvander

from qmle.preparation.geometry import Geometry
from qmle.settings.model import Marginalize
from qmle.units import C_KMS, Array

# Across one forest, polynomials in λ and in ln λ are nearly the same. Their combinations that are smaller
# than this are left out, as in lyspeq.
_LEAST_INDEPENDENT = 1e-6


def continuum_templates(geometry: Geometry, marginalize: Marginalize) -> Array:
    """Polynomials in ln λ and in λ, shape (pixels, templates), with zeros at masked pixels."""
    log_wavelength = geometry.v / C_KMS
    wavelength = np.exp(log_wavelength)
    log_order = marginalize.log_wavelength_order or 0
    order = marginalize.wavelength_order or 0
    if marginalize.variance is not None:
        templates = np.c_[polyvander(log_wavelength, log_order), polyvander(wavelength, order)[:, 1:]]
        return templates * geometry.good[:, None]

    # Exact projection needs only the templates' span, so it takes a well-scaled basis.
    templates = legvander(_onto_unit_interval(log_wavelength), log_order)
    if order == 0:
        return templates * geometry.good[:, None]
    templates = np.c_[templates, legvander(_onto_unit_interval(wavelength), order)[:, 1:]]
    basis, sizes, _ = np.linalg.svd(templates * geometry.good[:, None], full_matrices=False)
    return basis[:, sizes > _LEAST_INDEPENDENT * sizes[0]]


def _onto_unit_interval(rising: Array) -> Array:
    return 2 * (rising - rising[0]) / (rising[-1] - rising[0]) - 1
