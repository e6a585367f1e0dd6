"""The fiducial power spectra P_fid, from which the estimator measures departures (paper, section 3.2)."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qmle.settings.estimation import Fiducial
from qmle.theory import lognormal
from qmle.units import Array

# The pivots k₀, in s/km, and z₀ of the PD13 form.
PIVOT_K = 0.009
_PIVOT_REDSHIFT = 3.0
# Beyond a table's highest k the power falls at least as fast as k to this power, so its variance is finite.
_SHALLOWEST_TAIL = -2.0


def fiducial_power(fiducial: Fiducial, k: Array, z: Array) -> Array:
    """P_fid in km/s, shape (len(z), len(k)), for k > 0 in s/km."""
    k, z = np.asarray(k, dtype=float), np.asarray(z, dtype=float)
    match fiducial.model:
        case "pd13":
            return pd13_power(fiducial, k, z[:, None])
        case "lognormal":
            return lognormal.flux_power(k, z)
        case "table":
            return _table_interpolator(fiducial)(k, z)
        case "none":
            return np.zeros((len(z), len(k)))


def pd13_power(fiducial: Fiducial, k: Array, z: Array) -> Array:
    """The PD13 form in km/s (paper, equation 17), for k in s/km. k and z broadcast against each other.

    It is the fitting function of Palanque-Delabrouille et al. (2013), times a Lorentzian in k.
    """
    log_k = np.log(k / PIVOT_K)
    log_z = np.log((1 + z) / (1 + _PIVOT_REDSHIFT))
    k_slope = 2 + fiducial.n + fiducial.alpha * log_k
    z_slope = fiducial.B + fiducial.beta * log_k
    amplitude = np.pi * fiducial.A / PIVOT_K / (1 + (k / fiducial.k1) ** 2)
    return np.exp(k_slope * log_k + z_slope * log_z) * amplitude


@lru_cache(maxsize=4)
def _table_interpolator(table: Fiducial) -> Callable[[Array, Array], Array]:
    """A function P(k, z) that interpolates a tabulated fiducial with cubic splines in z and ln k.

    The splines are of ln P if the whole table is positive, and otherwise of P. Beyond the table the power is
    constant in z and towards k = 0. Towards high k it is a power law with the slope of the last interval, or
    with `_SHALLOWEST_TAIL` if that is steeper.
    """
    from scipy.interpolate import make_interp_spline

    table_z = np.array(table.z)
    log_k = np.log(np.array(table.k))
    power = np.array(table.power)
    positive = bool(np.all(power > 0))
    values = np.log(power) if positive else power
    along_k = make_interp_spline(log_k, values.T, k=min(3, len(log_k) - 1))
    # A spline is linear in its data, so the one along z is a weight for each row of the table.
    row_weights = make_interp_spline(table_z, np.eye(len(table_z)), k=min(3, len(table_z) - 1))
    last_slopes = (values[:, -1] - values[:, -2]) / (log_k[-1] - log_k[-2])

    def interpolate(k: Array, z: Array) -> Array:
        weights = row_weights(np.clip(z, table_z[0], table_z[-1]))
        inside = weights @ along_k(np.clip(np.log(k), log_k[0], log_k[-1])).T
        excess = np.maximum(np.log(k) - log_k[-1], 0)
        if not positive:
            return inside * np.exp(_SHALLOWEST_TAIL * excess)
        tail_slopes = np.minimum(weights @ last_slopes, _SHALLOWEST_TAIL)
        return np.exp(inside + np.outer(tail_slopes, excess))

    return interpolate


def large_scale_power(z: Array | float) -> Array:
    """A rough guess at the forest's power on large scales in km/s, for weights and for checks."""
    return np.asarray(50.0 * ((1 + z) / 3.4) ** 5)
