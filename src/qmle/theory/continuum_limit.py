"""What the estimator measures in an endless, evenly sampled spectrum (paper, section 2.2)."""

from collections.abc import Callable

import numpy as np

from qmle.units import Array

PowerOfK = Callable[[Array], Array]
"""A function that returns the power in km/s at a flat array of k in s/km."""


def band_response(
    k_edges: Array, true_power: PowerOfK, fiducial_power: PowerOfK, weight_power: PowerOfK
) -> Array:
    """θ of each band in km/s: the mean of P_true − P_fid over the band, weighted by 1 / P_weight².

    `weight_power` is the power in the covariance, which is P_fid in the first iteration. With noise and
    a window it is P + P_noise / W². It must be positive throughout every band.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    k_edges = np.asarray(k_edges, dtype=float)
    k = k_edges[:-1, None] + np.diff(k_edges)[:, None] * (nodes + 1) / 2

    def sample(power: PowerOfK) -> Array:
        return np.broadcast_to(power(k.ravel()), k.size).reshape(k.shape)

    gamma = weights / sample(weight_power) ** 2
    return np.average(sample(true_power) - sample(fiducial_power), weights=gamma, axis=1)
