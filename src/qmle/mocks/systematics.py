"""Masks and continuum errors (paper, sections 4.1 and 4.2)."""

import numpy as np

from qmle.mocks.survey import Continuum, Masks
from qmle.units import Array


def absorber_mask(wavelength: Array, masks: Masks, position: float) -> Array:
    """True within the half width of a centre that lies this fraction of the way along the forest."""
    centre = wavelength[0] + position * (wavelength[-1] - wavelength[0])
    return abs(wavelength - centre) <= masks.half_width


def random_masks(wavelength: Array, masks: Masks, exposures: int, rng: np.random.Generator) -> Array:
    """True at bad pixels and, for some quasars, round an absorber. Shape (exposures, pixels)."""
    has_absorber = rng.random() < masks.probability
    position = rng.random()
    bad = rng.random((exposures, len(wavelength))) < masks.bad_pixel_fraction
    return bad | absorber_mask(wavelength, masks, position) if has_absorber else bad


def continuum_errors(wavelength: Array, continuum: Continuum, count: int, rng: np.random.Generator) -> Array:
    """η = a + b ln(λ/λ₁) / ln(λ₂/λ₁) with Gaussian a and b, shape (count, pixels)."""
    ramp = np.log(wavelength / wavelength[0]) / np.log(wavelength[-1] / wavelength[0])
    modes = np.array([np.full_like(ramp, continuum.amplitude_sigma), continuum.slope_sigma * ramp])
    return rng.standard_normal((count, 2), np.float32) @ modes.astype(np.float32)
