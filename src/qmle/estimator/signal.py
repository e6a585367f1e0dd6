"""The fiducial signal matrix: S_ij = ∫ cos(k v_ij) W²(k) P(k, z_ij) dk/π (paper, section 2.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import erfc

from qmle.estimator.bands import pair_coordinates
from qmle.numerics.banded import sandwich
from qmle.numerics.lag_grid import LagGrid
from qmle.numerics.pixel_pairs import fill_polynomial
from qmle.preparation.geometry import Geometry
from qmle.settings import Settings
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Across one forest P is a polynomial in z, good to 1e-6 with these terms: a few, one more for each step of
# accuracy, and one more for each 10% by which 1 + z changes. Beyond the most, its fit loses digits.
_FEWEST_TERMS, _TERMS_A_RELATIVE_HALF_WIDTH, _MOST_TERMS = 3, 20, 14
# The polynomial's range is widened to a ladder with this step in 1 + z, so that forests can share it.
_Z_RUNG = 0.05
# W² is below 1e-21 beyond this kσ.
_WINDOW_REACH = 7
# The lag grid carries the power up to an erf step at this k × its step, well above the pixels' Nyquist.
_GRID_EDGE, _GRID_EDGE_WIDTH = 1.6, 0.4
# The rest is integrated over these ln(k × step).
_BEYOND_GRID, _BEYOND_GRID_STEP = np.linspace(-2, 9, 111, retstep=True)


@dataclass(frozen=True)
class PowerSeries:
    """P(k, z) = Σ_p P_p(k) x^p, with x = (z − middle) / half_width between −1 and 1."""

    fiducial: Fiducial
    middle: float
    half_width: float
    terms: int

    @classmethod
    def across(cls, z_low: float, z_high: float, settings: Settings) -> "PowerSeries":
        low = _Z_RUNG * math.floor(z_low / _Z_RUNG)
        high = _Z_RUNG * math.ceil(z_high / _Z_RUNG)
        middle = (high + low) / 2
        half_width = (high - low) / 2
        for_range = int(_TERMS_A_RELATIVE_HALF_WIDTH * half_width / (1 + middle))
        terms = min(_FEWEST_TERMS + settings.accuracy + for_range, _MOST_TERMS)
        return cls(settings.fiducial, middle, half_width, terms)

    def __call__(self, k: Array) -> Array:
        """P_p(k), shape (terms, len(k)), through Chebyshev nodes."""
        nodes = np.polynomial.chebyshev.chebpts1(self.terms)
        at_nodes = fiducial_power(self.fiducial, k, self.middle + self.half_width * nodes)
        return np.linalg.inv(np.vander(nodes, increasing=True)) @ at_nodes


@dataclass(frozen=True, eq=False)
class Correlation:
    """The Fourier transform of each term of a power series."""

    table: Array
    """B-spline coefficients, shape (terms, lags)."""
    variance: Array
    """At zero lag, where a cusp makes the table too coarse. Shape (terms,)."""


def signal_matrix(geometry: Geometry, grid: LagGrid, settings: Settings) -> Array:
    """The upper triangle of S, or of R s Rᵀ with a resolution matrix."""
    z = geometry.z
    matrix = np.zeros((len(z), len(z)))
    if settings.fiducial.model == "none":
        return matrix
    power = PowerSeries.across(z[0], z[-1], settings)
    if geometry.matrix is None:
        highest_k = _WINDOW_REACH / geometry.sigma if geometry.sigma else np.inf
        correlation = _correlation(power, grid, geometry.window_squared, highest_k)
    elif settings.resolution.fold_above_nyquist:
        correlation = _unwindowed_correlation(power, grid)
    else:
        correlation = _correlation_below(geometry.nyquist, power, grid)

    coordinates = pair_coordinates(geometry, grid, power.middle, power.half_width)
    fill_polynomial(correlation.table, *coordinates, matrix)
    x = (z - power.middle) / power.half_width
    np.fill_diagonal(matrix, np.polynomial.polynomial.polyval(x, correlation.variance))
    return matrix if geometry.matrix is None else sandwich(geometry.matrix, matrix)


def _correlation(
    power: PowerSeries, grid: LagGrid, window_squared: Callable[[Array], Array], highest_k: float
) -> Correlation:
    k = grid.k[: np.searchsorted(grid.k, highest_k) + 1]
    weights = grid.power_weights(power, len(k)) * (window_squared(k) * _share_on_grid(k, grid))
    # What lies above the lag grid's reach correlates no two pixels, and only adds to the diagonal.
    k = np.exp(_BEYOND_GRID) / grid.step
    dk = k * _BEYOND_GRID_STEP
    beyond_grid = power(k) @ (window_squared(k) * (1 - _share_on_grid(k, grid)) * dk / np.pi)
    return Correlation(grid.to_lags(weights, grid.longest_lag), weights.sum(axis=1) + beyond_grid)


@lru_cache(maxsize=128)
def _unwindowed_correlation(power: PowerSeries, grid: LagGrid) -> Correlation:
    """It knows nothing of the pixels, so the forests of one redshift and length share it."""
    return _correlation(power, grid, np.ones_like, np.inf)


def _correlation_below(k_max: float, power: PowerSeries, grid: LagGrid) -> Correlation:
    share_below = grid.band_weights(np.array([0, k_max]))[0] * (np.pi / grid.dk)
    share_below[0] *= 2  # The half weight at k = 0 is already in the power's.
    weights = grid.power_weights(power, len(share_below)) * share_below
    return Correlation(grid.to_lags(weights, grid.longest_lag), weights.sum(axis=1))


def _share_on_grid(k: Array, grid: LagGrid) -> Array:
    return erfc((k * grid.step - _GRID_EDGE) / _GRID_EDGE_WIDTH) / 2
