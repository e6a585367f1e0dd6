"""The sample's flux in bins of z, over just the pixels that the estimate will use."""

from collections.abc import Iterable

import numpy as np

from qmle.forest import Forest
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_groups
from qmle.records.flux_sums import Z_BINS, Z_STEP, FluxSums
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.units import Array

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
