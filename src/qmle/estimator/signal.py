"""The fiducial signal matrix: S_ij = ∫ cos(k v_ij) W²(k) P(k, z_ij) dk/π."""

import numpy as np
from scipy.special import erfc

from qmle.numerics import pairs, resolution
from qmle.numerics.lag_grid import LagGrid
from qmle.preparation.geometry import Geometry
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import C_KMS, Array


def signal_matrix(geometry: Geometry, grid: LagGrid, settings: Settings) -> Array:
    """The upper triangle of S, or of R s Rᵀ with a resolution matrix."""
    if settings.fiducial.model == "none":
        return np.zeros((len(geometry.v),) * 2)
    low, high = 1 + geometry.z[[0, -1]]
    middle, half = (high + low) / 2, (high - low) / 2
    # Across one forest, P is a polynomial in z through Chebyshev nodes, good to 1e-6.
    nodes = np.polynomial.chebyshev.chebpts1(min(3 + settings.accuracy + int(20 * half / middle), 14))
    to_polynomial = np.linalg.inv(np.vander(nodes, increasing=True))

    def power(k: Array) -> Array:
        return to_polynomial @ fiducial_power(settings.fiducial, k, middle - 1 + half * nodes)

    if geometry.matrix is not None and not settings.resolution.fold_above_nyquist:
        below_nyquist = grid.band_weights(np.array([0, geometry.nyquist]))[0] * (np.pi / grid.dk)
        below_nyquist[0] *= 2  # The half weight at k = 0 is already in the power's.
        weights = grid.power_weights(power, len(below_nyquist)) * below_nyquist
        beyond_grid = np.zeros(len(nodes))
    else:
        # What lies above the lag grid's reach correlates no two pixels, and only adds to the diagonal.
        k = grid.k[: np.searchsorted(grid.k, 7 / max(geometry.sigma, 1e-9)) + 1]
        weights = grid.power_weights(power, len(k)) * geometry.window_squared(k) * _on_grid(k, grid)
        ln_k, step = np.linspace(-2, 9, 111, retstep=True)
        k = np.exp(ln_k) / grid.step
        beyond_grid = power(k) @ (geometry.window_squared(k) * (1 - _on_grid(k, grid)) * k) * step / np.pi

    v = geometry.v
    table = grid.to_lags(weights, geometry.length)
    root = np.exp(v / (2 * C_KMS))
    matrix = np.zeros((len(v), len(v)))
    pairs.fill_polynomial(table, (v - v[0]) / grid.step, root, 1 / half, -middle / half, matrix)
    # The correlation has a cusp at zero lag, where the table is not good enough.
    variance = weights.sum(axis=1) + beyond_grid
    np.fill_diagonal(matrix, np.polynomial.polynomial.polyval((root**2 - middle) / half, variance))
    return matrix if geometry.matrix is None else resolution.sandwich(geometry.matrix, matrix)


def _on_grid(k: Array, grid: LagGrid) -> Array:
    """The share of the power that the lag grid carries: all of it to well above the pixels' Nyquist."""
    return erfc((k * grid.step - 1.6) / 0.4) / 2
