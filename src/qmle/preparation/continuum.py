"""Each quasar's own continuum under `input.continuum: fitted`. See docs/explanation/continuum.md.

    flux = T(λ_rest) (a + b x) F̄(z) (1 + δ)

T is the sample's template, which `template_fit.py` fits, and x is linear in wavelength. This module fits
one forest's amplitude a and slope b. Until then its 1 + δ holds the flux, in a unit of the reader's choice.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmle.forest import Forest, ForestStack
from qmle.preparation.cuts import fill_values, required_z_qso
from qmle.preparation.intake import as_stack
from qmle.preparation.masks import with_flux_divided, with_masks
from qmle.preparation.running_noise import running_noise
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.input import BECKER_2013, ContinuumTemplate
from qmle.theory.fiducial import large_scale_power
from qmle.units import LYA_ANGSTROM, Array, median, redshift, velocity

# A pixel is a spike if it lies this many errors beyond a multiple of the flux that few pixels exceed.
_SPIKE_ERRORS, _SPIKE_MULTIPLE, _BRIGHT_QUANTILE = 5.0, 4.0, 0.98
# A fit fails if the forest's mean flux is less than this many times the error that its noise gives it.
_LEAST_DETECTION = 5.0
# It also fails if a + b x falls below this share of its mean. The power there would be 16 times too high
# if the line were only following a dark stretch of the forest.
_LEAST_SHARE_OF_MEAN = 0.25


@dataclass(frozen=True, eq=False)
class WeightedFlux:
    """The pixels of one forest that enter a fit, from blue to red."""

    rest: Array
    """The rest wavelength in Å."""
    flux: Array
    """The flux over T F̄ and over `level`, so that its mean is near one."""
    weight: Array
    """The inverse variance of `flux` on large scales, from the noise and the forest together."""
    level: float


def with_continuum_divided(stack: ForestStack, settings: Settings) -> ForestStack:
    """Turn the flux of a masked stack of one into δ, if the settings hold a template. Raises `Unusable`."""
    template = settings.input.fitted_continuum
    if template is None or not _has_enough_pixels(stack, settings):
        return stack
    return with_flux_divided(stack, expected_flux(stack, template, settings))


def forest_with_continuum_divided(forest: Forest, settings: Settings) -> Forest:
    """The δ of a forest as it was read, with the masks and damping wings still left to the estimate.

    Pixels outside `cuts.rest_frame` have no continuum and are masked. So is a whole forest that has no fit.
    Without a template in the settings, the forest holds δ already and is returned as it is.
    """
    template = settings.input.fitted_continuum
    if template is None:
        return forest
    is_valid = (forest.ivar > 0) & np.isfinite(forest.delta + forest.ivar + forest.wavelength)
    in_range = is_valid & settings.cuts.in_rest_frame(forest.wavelength, forest.z_qso)
    cropped = replace(forest, ivar=np.where(in_range, forest.ivar, 0.0))
    stack = with_masks(as_stack(cropped), settings, Tally())
    try:
        expected = expected_flux(stack, template, settings)
    except Unusable:
        return replace(forest, delta=np.full(len(in_range), np.nan), ivar=np.zeros(len(in_range)))
    delta = np.where(in_range, (1 + forest.delta) / expected - 1, np.nan)
    return replace(forest, delta=delta, ivar=cropped.ivar * expected**2)


def expected_flux(stack: ForestStack, template: ContinuumTemplate, settings: Settings) -> Array:
    """T (a + b x) F̄ at each pixel of a masked stack of one. Raises `Unusable` if the fit fails.

    Beyond the fitted pixels, which the cuts remove anyway, the line keeps its last value.
    """
    pixels = weighted_flux(stack, template, settings)
    line = fit_line(pixels.rest, pixels.flux, pixels.weight)
    if not is_plausible(line):
        raise Unusable(findings.CONTINUUM_NEAR_ZERO)
    rest = stack.wavelength / (1 + required_z_qso(stack, "input.continuum"))
    own = pixels.level * np.interp(rest, pixels.rest[[0, -1]], line[[0, -1]])
    return np.asarray(own * template(rest) * assumed_mean_flux(stack.wavelength, rest))


def weighted_flux(stack: ForestStack, template: ContinuumTemplate | None, settings: Settings) -> WeightedFlux:
    """The unmasked pixels within `cuts.rest_frame`, without spikes. Without a template, T is one.

    Pixels outside the z bins count too, since a longer forest gives a better line. The weights do not follow
    the flux: the noise is lower in absorption, so exact weights would pull the continuum down.
    """
    used = (stack.ivar > 0) & settings.cuts.in_rest_frame(stack.wavelength, stack.z_qso)
    if settings.cuts.outlier_sigma is not None:
        used &= ~fill_values(stack)
    chosen = np.flatnonzero(used)
    if len(chosen) < settings.min_pixels:
        raise Unusable(findings.TOO_FEW_PIXELS)
    chosen = chosen[np.argsort(stack.wavelength[chosen], kind="stable")]
    chosen = chosen[~_is_spike(1 + stack.deltas[0, chosen], stack.ivar[chosen])]

    wavelength = stack.wavelength[chosen]
    rest = wavelength / (1 + required_z_qso(stack, "input.continuum"))
    shape = assumed_mean_flux(wavelength, rest) * (1.0 if template is None else template(rest))
    flux = (1 + stack.deltas[0, chosen]) / shape
    v = velocity(wavelength)
    noise = running_noise(v, 1 / stack.ivar[chosen]) / shape**2

    precision = np.sum(1 / noise)
    level = float(np.sum(flux / noise) / precision)
    if not level * np.sqrt(precision) > _LEAST_DETECTION:
        raise Unusable(findings.NO_FLUX_TO_FIT)
    forest_variance = large_scale_power(redshift(wavelength)) / median(v[1:] - v[:-1])
    return WeightedFlux(rest, flux / level, 1 / (noise / level**2 + forest_variance), level)


def fit_line(x: Array, flux: Array, weight: Array) -> Array:
    """The values a + b x of the line that minimises Σ weight (flux − a − b x)²."""
    total = weight.sum()
    centred = x - weight @ x / total
    amplitude = weight @ flux / total
    slope = (weight * centred) @ flux / (weight @ centred**2)
    return np.asarray(amplitude + slope * centred)


def is_plausible(line: Array) -> bool:
    """Whether a line stays well above zero from its first value to its last."""
    return bool(min(line[0], line[-1]) > _LEAST_SHARE_OF_MEAN * abs(line[0] + line[-1]) / 2)


def assumed_mean_flux(wavelength: Array, rest: Array) -> Array:
    """F̄ of Becker et al. (2013) in the forest, and one in a side band.

    Only its curvature along a forest matters, since a and b take up its level and its slope.
    """
    return np.where(rest < LYA_ANGSTROM, BECKER_2013(redshift(wavelength)), 1.0)


def _has_enough_pixels(stack: ForestStack, settings: Settings) -> bool:
    """Whether the forest could pass the cuts. If not, they will skip it and say why."""
    usable = (stack.ivar > 0) & settings.in_forest(stack.wavelength, stack.z_qso)
    return int(usable.sum()) >= settings.min_pixels


def _is_spike(flux: Array, ivar: Array) -> Array:
    """Which pixels are too far from zero to be the quasar's light. One could outweigh a whole forest."""
    size = abs(flux)
    bright = np.sort(size)[int(_BRIGHT_QUANTILE * (len(size) - 1))]
    return np.asarray((size - _SPIKE_MULTIPLE * bright) * np.sqrt(ivar) > _SPIKE_ERRORS)
