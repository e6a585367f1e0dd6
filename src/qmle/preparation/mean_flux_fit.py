"""One smooth mean flux for a whole sample, fitted to the pixels that the estimate will use."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_groups
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.input import MeanFluxCurve
from qmle.units import Array

# MERGED: What the first pass over a sample gathers, to fit its mean flux.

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


# MERGED: The sample's flux in bins of z, over just the pixels that the estimate will use.

# The forest's power on large scales in km/s, of F and not of δ. It changes little from z = 2 to 4.
_FLUX_POWER = 20.0
# The noise that weights a pixel is smoothed over this many km/s, so that it does not follow the flux.
_NOISE_SMOOTHING_KMS = 3000.0
_FAR_NOISIER = 3.0**2
# A pixel this many errors beyond these fluxes is a spike, and one could outweigh a whole forest.
_POSSIBLE_FLUX = (-1.0, 2.0)
_SPIKE_ERRORS = 5.0


def flux_sums(forests: Iterable[Forest], settings: Settings) -> FluxSums:
    """`forests` must be read with a mean flux of 1, so that δ = F − 1."""
    # The cut on outliers needs the true δ: here it would take out the strongest absorption.
    cuts = settings.cuts.model_copy(update={"outlier_sigma": None})
    plain = settings.model_copy(update={"cuts": cuts, "noise_smoothing_pixels": None})
    total = FluxSums()
    for forest in forests:
        for pieces in prepare_groups(as_stack(forest), plain, Tally()):
            total = sum(map(_sums_of, pieces), total)
    return total


def _sums_of(piece: Piece) -> FluxSums:
    """A stretch of length L has a mean flux of variance (P_F + P_noise) / L, which sets the weights."""
    geometry = piece.geometry
    flux = 1 + piece.deltas[0]
    beyond = np.maximum(_POSSIBLE_FLUX[0] - flux, flux - _POSSIBLE_FLUX[1])
    used = geometry.good & (beyond < _SPIKE_ERRORS * np.sqrt(geometry.noise))
    if not used.any():
        return FluxSums()
    z, flux = geometry.z[used], flux[used]
    noise = _weighting_noise(geometry.v[used], geometry.noise[used])
    weight = geometry.pixel_width / (_FLUX_POWER + geometry.pixel_width * noise)
    bins = np.clip((z / Z_STEP).astype(int), 0, Z_BINS - 1)
    return FluxSums(*(np.bincount(bins, weight * values, Z_BINS) for values in (1.0, z, flux)))


def _weighting_noise(v: Array, noise: Array) -> Array:
    """A running geometric mean. Far noisier pixels, such as sky lines, keep their own variance."""
    first = np.searchsorted(v, v - _NOISE_SMOOTHING_KMS)
    last = np.searchsorted(v, v + _NOISE_SMOOTHING_KMS)
    running = np.concatenate([[0], np.cumsum(np.log(noise))])
    smooth = np.exp((running[last] - running[first]) / (last - first))
    return np.where(noise > _FAR_NOISIER * smooth, noise, smooth)


# MERGED: One smooth mean flux for a whole sample: τ(z) = offset + tau0 ((1 + z) / 4.5)^beta.

# tau0, beta and offset of Becker et al. (2013), and how far a fit may stray from them at a cost of χ² = 1.
# That is far too weak to move the curve where there are data. It settles the three numbers where a short
# range of z, or the flat flux of a side band, cannot.
_TYPICAL = np.array([0.751, 2.9, -0.132])
_LEEWAY = 10.0
_LOWEST_FLUX = 0.01
# Fewer points than this cannot say how much they scatter.
_FEWEST_FOR_SCATTER = 8
# The digits that are kept, so that the order of the sums does not show in the settings.
_DIGITS = 9


def fit_mean_flux(sums: FluxSums) -> MeanFluxCurve:
    """The curve, with the points that it was fitted to. `sums` must hold some pixels."""
    from scipy.optimize import least_squares  # Slow to import, and few runs need it.

    filled = sums.weight > 0
    weight = sums.weight[filled]
    z = sums.weighted_z[filled] / weight
    flux = sums.weighted_flux[filled] / weight
    error = weight**-0.5
    level = np.average(flux, weights=weight)
    if level < _LOWEST_FLUX:
        raise QmleError(
            f"the sample's mean flux is {level:.3g}, which `input.mean_flux: fitted` cannot divide by; "
            "check that the spectra hold flux over the continuum, and not δ"
        )

    def misfit(parameters: Array) -> Array:
        return (_curve(parameters)(z) - flux) / error

    def misfit_and_prior(parameters: Array) -> Array:
        return np.concatenate([misfit(parameters), (parameters - _TYPICAL) / _LEEWAY])

    flat = np.array([0.0, _TYPICAL[1], -np.log(level)])
    with np.errstate(over="ignore"):
        best = least_squares(misfit_and_prior, flat).x
    if len(z) >= _FEWEST_FOR_SCATTER:
        scatter = np.sqrt(np.sum(misfit(best) ** 2) / (len(z) - len(best)))
        error = error * scatter
    points = {"z": z, "flux": flux, "error": np.maximum(error, 10.0**-_DIGITS)}
    rounded = {name: tuple(np.round(values, _DIGITS).tolist()) for name, values in points.items()}
    return _curve(np.round(best, _DIGITS)).model_copy(update=rounded)


def _curve(parameters: Array) -> MeanFluxCurve:
    tau0, beta, offset = parameters.tolist()
    return MeanFluxCurve(tau0=tau0, beta=beta, offset=offset)
