"""The fiducial power spectra (paper, section 3.2)."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qmle.settings.estimation import Fiducial
from qmle.theory import lognormal
from qmle.units import Array

PIVOT_K = 0.009
PIVOT_REDSHIFT = 3.0
# Above a table the power falls at least as fast as this power of k, so that its variance is finite.
SHALLOWEST_TAIL = -2.0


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


def pd13_power(p: Fiducial, k: Array, z: Array) -> Array:
    """The form of Palanque-Delabrouille et al. (2013) times a Lorentzian, in km/s. k and z broadcast."""
    log_k, log_z = np.log(k / PIVOT_K), np.log((1 + z) / (1 + PIVOT_REDSHIFT))
    exponent = (2 + p.n + p.alpha * log_k) * log_k + (p.B + p.beta * log_k) * log_z
    return np.exp(exponent) * (np.pi * p.A / PIVOT_K / (1 + (k / p.k1) ** 2))


@lru_cache(maxsize=4)
def _table_interpolator(table: Fiducial) -> Callable[[Array, Array], Array]:
    """Cubic splines in z and ln k: of ln P if the whole table is positive, and otherwise of P.

    Beyond the table the power is constant in z and towards k = 0. Towards high k it is a power law with
    the slope of the last interval, or SHALLOWEST_TAIL if that is steeper.
    """
    from scipy.interpolate import make_interp_spline

    table_z, log_k, power = np.array(table.z), np.log(np.array(table.k)), np.array(table.power)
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
            return inside * np.exp(SHALLOWEST_TAIL * excess)
        return np.exp(inside + np.outer(np.minimum(weights @ last_slopes, SHALLOWEST_TAIL), excess))

    return interpolate
