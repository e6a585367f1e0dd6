"""One smooth mean flux for a whole sample, fitted to the pixels that the estimate will use.

A first pass over the sample adds up its flux in narrow bins of z (`flux_sums`). Then `fit_mean_flux` fits
F̄ = exp(−τ) to those bins, with τ(z) = offset + tau0 ((1 + z) / 4.5)^beta.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_stack
from qmle.preparation.running_noise import running_noise
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.input import BECKER_2013, MeanFluxCurve
from qmle.units import Array

# The mean flux curves by under 0.02% across a bin of this width. So many bins reach beyond any quasar.
_Z_STEP = 0.05
_Z_BINS = 400

# The forest's power on large scales in km/s, of F and not of δ. It changes little from z = 2 to 4.
_FLUX_POWER = 20.0
# A pixel that lies this many errors outside this range of flux is a spike. One could outweigh a whole forest.
_SPIKE_ERRORS = 5.0
_LOWEST_PIXEL_FLUX, _HIGHEST_PIXEL_FLUX = -1.0, 2.0

# tau0, beta and offset of Becker et al. (2013), and how far a fit may stray from them at a cost of χ² = 1.
# That is far too weak to move the curve where there are data. It settles the three numbers where a short
# range of z, or the flat flux of a side band, cannot.
_PRIOR_MEAN = np.array([BECKER_2013.tau0, BECKER_2013.beta, BECKER_2013.offset])
_PRIOR_WIDTH = 10.0
_LOWEST_MEAN_FLUX = 0.01
# With at least this many bins, their errors are scaled to their scatter about the curve.
_FEWEST_FOR_SCATTER = 8
# The fit is rounded to this many decimals, so that the order of the sums does not show in the settings.
_DIGITS = 9


def _empty_bins() -> Array:
    return np.zeros(_Z_BINS)


@dataclass(frozen=True, eq=False)
class FluxSums:
    """Σw, Σw z and Σw F in narrow bins from z = 0. The mean flux of a bin has a variance near 1 / Σw."""

    weight: Array = field(default_factory=_empty_bins)
    weighted_z: Array = field(default_factory=_empty_bins)
    weighted_flux: Array = field(default_factory=_empty_bins)

    def __add__(self, other: "FluxSums") -> "FluxSums":
        return FluxSums(
            self.weight + other.weight,
            self.weighted_z + other.weighted_z,
            self.weighted_flux + other.weighted_flux,
        )


def flux_sums(forests: Iterable[Forest], settings: Settings) -> FluxSums:
    """Add up the pixels that pass the masks and cuts. `forests` must have been read with F̄ = 1."""
    # The cut on outliers needs the true δ: on δ = F − 1 it would take out the strongest absorption.
    cuts = settings.cuts.model_copy(update={"outlier_sigma": None})
    plain = settings.model_copy(update={"cuts": cuts, "noise_smoothing_pixels": None})
    total = FluxSums()
    for forest in forests:
        for pieces in prepare_stack(as_stack(forest), plain, Tally()):
            for piece in pieces:
                total += _sums_of(piece)
    return total


def fit_mean_flux(sums: FluxSums) -> MeanFluxCurve:
    """Fit the curve, and return it with the points that it was fitted to. `sums` must hold some pixels."""
    from scipy.optimize import least_squares  # Slow to import, and few runs need it.

    filled = sums.weight > 0
    weight = sums.weight[filled]
    z = sums.weighted_z[filled] / weight
    flux = sums.weighted_flux[filled] / weight
    error = weight**-0.5
    level = np.average(flux, weights=weight)
    if level < _LOWEST_MEAN_FLUX:
        raise QmleError(
            f"the sample's mean flux is {level:.3g}, which `input.mean_flux: fitted` cannot divide by; "
            "check that the spectra hold flux over the continuum, and not δ. "
            "If they are not divided by their continuum, set `input: {continuum: fitted}` in its place"
        )

    def misfit(parameters: Array) -> Array:
        return (_curve(parameters)(z) - flux) / error

    def misfit_and_prior(parameters: Array) -> Array:
        return np.concatenate([misfit(parameters), (parameters - _PRIOR_MEAN) / _PRIOR_WIDTH])

    flat_curve = np.array([0.0, _PRIOR_MEAN[1], -np.log(level)])
    with np.errstate(over="ignore"):
        best = least_squares(misfit_and_prior, flat_curve).x
    if len(z) >= _FEWEST_FOR_SCATTER:
        scatter = np.sqrt(np.sum(misfit(best) ** 2) / (len(z) - len(best)))
        error = error * scatter
    points = {"z": z, "flux": flux, "error": np.maximum(error, 10.0**-_DIGITS)}
    rounded = {name: tuple(np.round(values, _DIGITS).tolist()) for name, values in points.items()}
    return _curve(np.round(best, _DIGITS)).model_copy(update=rounded)


def _sums_of(piece: Piece) -> FluxSums:
    """The sums over one piece, without its spikes.

    A stretch of length L has a mean flux of variance (P_F + P_noise) / L, which sets the weights.
    """
    geometry = piece.geometry
    flux = 1 + piece.deltas[0]
    beyond_range = np.maximum(_LOWEST_PIXEL_FLUX - flux, flux - _HIGHEST_PIXEL_FLUX)
    used = geometry.good & (beyond_range < _SPIKE_ERRORS * np.sqrt(geometry.noise))
    if not used.any():
        return FluxSums()
    z, flux = geometry.z[used], flux[used]
    noise = running_noise(geometry.v[used], geometry.noise[used])
    weight = geometry.pixel_width / (_FLUX_POWER + geometry.pixel_width * noise)
    bins = np.clip((z / _Z_STEP).astype(int), 0, _Z_BINS - 1)
    return FluxSums(
        weight=np.bincount(bins, weight, _Z_BINS),
        weighted_z=np.bincount(bins, weight * z, _Z_BINS),
        weighted_flux=np.bincount(bins, weight * flux, _Z_BINS),
    )


def _curve(parameters: Array) -> MeanFluxCurve:
    tau0, beta, offset = parameters.tolist()
    return MeanFluxCurve(tau0=tau0, beta=beta, offset=offset)
