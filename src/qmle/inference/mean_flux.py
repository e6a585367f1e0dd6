"""One smooth mean flux for a whole sample: τ(z) = offset + tau0 ((1 + z) / 4.5)^beta."""

import numpy as np

from qmle.errors import QmleError
from qmle.records.flux_sums import FluxSums
from qmle.settings.input import MeanFluxCurve
from qmle.units import Array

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
