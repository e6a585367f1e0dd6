"""The fiducial signal matrix S_ij = ∫ cos(k v_ij) W²(k) P_fid(k, z_ij) dk/π (paper, equation 11).

Across one forest, P_fid is written as a polynomial in z. Each of its coefficients is Fourier transformed once
onto the lag grid, and S is then looked up for every pair of pixels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import erfc

from qmle.estimator.bands import pair_coordinates
from qmle.numerics.banded import sandwich
from qmle.numerics.lag_grid import LagGrid
from qmle.numerics.pixel_pairs import Coordinates, fill_polynomial
from qmle.preparation.geometry import Geometry
from qmle.settings import Settings
from qmle.settings.estimation import Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# Across one forest, P is a polynomial in z to 1e-6. It has the fewest terms, one more per step of accuracy,
# and one more for each 10% by which 1 + z changes. With more than the most terms, its fit would lose digits.
_FEWEST_TERMS = 3
_TERMS_PER_RELATIVE_HALF_WIDTH = 20
_MOST_TERMS = 14
# The polynomial's range of z is widened to multiples of this step, so that forests can share it.
_Z_RUNG = 0.05
# W² is below 1e-21 beyond this kσ.
_WINDOW_REACH = 7
# The lag grid carries the power up to a smooth (erf) edge with this centre and width, in k × the grid's step.
# That lies well above the pixels' Nyquist frequency.
_GRID_EDGE, _GRID_EDGE_WIDTH = 1.6, 0.4
# The power beyond that edge is integrated over these values of ln(k × the grid's step).
_BEYOND_GRID, _BEYOND_GRID_STEP = np.linspace(-2, 9, 111, retstep=True)


def signal_matrix(geometry: Geometry, grid: LagGrid, settings: Settings) -> Array:
    """The upper triangle of S. With a resolution matrix R that is R s Rᵀ, where s is S with W = 1."""
    matrix = FiducialSignal.of(geometry, grid, settings).between(np.arange(len(geometry.v)))
    return matrix if geometry.matrix is None else sandwich(geometry.matrix, matrix)


@dataclass(frozen=True, eq=False)
class FiducialSignal:
    """The elements of S for one geometry, or those of s where it has a resolution matrix."""

    coordinates: Coordinates
    correlation: "_Correlation | None"
    """None without a fiducial."""

    @classmethod
    def of(cls, geometry: Geometry, grid: LagGrid, settings: Settings) -> Self:
        power = _PowerSeries.across(geometry.z[0], geometry.z[-1], settings)
        coordinates = pair_coordinates(geometry, grid, power.middle, power.half_width)
        if settings.fiducial.model == "none":
            return cls(coordinates, None)
        if geometry.matrix is None:
            highest_k = _WINDOW_REACH / geometry.sigma if geometry.sigma else np.inf
            return cls(coordinates, _correlation(power, grid, geometry.window_squared, highest_k))
        if settings.resolution.fold_above_nyquist:
            return cls(coordinates, _unwindowed_correlation(power, grid))
        return cls(coordinates, _correlation_below(geometry.nyquist, power, grid))

    def between(self, pixels: Array, rows: int | None = None) -> Array:
        """The upper triangle of the matrix between the rising indices `pixels`, or only its first `rows`."""
        matrix = np.zeros((rows or len(pixels), len(pixels)))
        if self.correlation is None:
            return matrix
        own = self.coordinates.of_pixels(pixels)
        fill_polynomial(self.correlation.table, *own, matrix)
        x = own.root[:rows] ** 2 * own.scale + own.offset
        np.fill_diagonal(matrix, np.polynomial.polynomial.polyval(x, self.correlation.variance))
        return matrix


@dataclass(frozen=True)
class _PowerSeries:
    """The fiducial as P(k, z) = Σ_p P_p(k) x^p, with x = (z − middle) / half_width between −1 and 1."""

    fiducial: Fiducial
    middle: float
    half_width: float
    terms: int

    @classmethod
    def across(cls, z_low: float, z_high: float, settings: Settings) -> Self:
        """A series that holds from `z_low` to `z_high`."""
        low = _Z_RUNG * math.floor(z_low / _Z_RUNG)
        high = _Z_RUNG * math.ceil(z_high / _Z_RUNG)
        middle = (high + low) / 2
        half_width = (high - low) / 2
        terms_for_range = int(_TERMS_PER_RELATIVE_HALF_WIDTH * half_width / (1 + middle))
        terms = min(_FEWEST_TERMS + settings.accuracy + terms_for_range, _MOST_TERMS)
        return cls(settings.fiducial, middle, half_width, terms)

    def __call__(self, k: Array) -> Array:
        """The coefficients P_p(k), shape (terms, len(k)), which match the fiducial at Chebyshev nodes."""
        nodes = np.polynomial.chebyshev.chebpts1(self.terms)
        at_nodes = fiducial_power(self.fiducial, k, self.middle + self.half_width * nodes)
        return np.linalg.inv(np.vander(nodes, increasing=True)) @ at_nodes


@dataclass(frozen=True, eq=False)
class _Correlation:
    """The correlation function of each term of a power series: the Fourier transform of its P_p(k)."""

    table: Array
    """Its B-spline coefficients on the lag grid, shape (terms, lags)."""
    variance: Array
    """Its value at zero lag, shape (terms,). A cusp there makes the table too coarse."""


def _correlation(
    power: _PowerSeries, grid: LagGrid, window_squared: Callable[[Array], Array], highest_k: float
) -> _Correlation:
    """The correlation function of P(k) W²(k), which is negligible above `highest_k`."""
    k = grid.k[: np.searchsorted(grid.k, highest_k) + 1]
    weights = grid.power_weights(power, len(k)) * (window_squared(k) * _share_on_grid(k, grid))
    # What lies above the lag grid's reach correlates no two pixels, and only adds to the diagonal.
    k = np.exp(_BEYOND_GRID) / grid.step
    dk = k * _BEYOND_GRID_STEP
    beyond_grid = power(k) @ (window_squared(k) * (1 - _share_on_grid(k, grid)) * dk / np.pi)
    return _Correlation(grid.to_lags(weights, grid.longest_lag), weights.sum(axis=1) + beyond_grid)


@lru_cache(maxsize=128)
def _unwindowed_correlation(power: _PowerSeries, grid: LagGrid) -> _Correlation:
    """The correlation function with W = 1. It does not depend on the pixels, so similar forests share it."""
    return _correlation(power, grid, np.ones_like, np.inf)


def _correlation_below(k_max: float, power: _PowerSeries, grid: LagGrid) -> _Correlation:
    """The correlation function with W = 1 of the power below `k_max` alone."""
    share_below = grid.band_weights(np.array([0, k_max]))[0] * (np.pi / grid.dk)
    share_below[0] *= 2  # Both sets of weights halve the term at k = 0, which must be halved only once.
    weights = grid.power_weights(power, len(share_below)) * share_below
    return _Correlation(grid.to_lags(weights, grid.longest_lag), weights.sum(axis=1))


def _share_on_grid(k: Array, grid: LagGrid) -> Array:
    """The share of the power at k that the lag grid carries: a smooth step from one down to zero."""
    return erfc((k * grid.step - _GRID_EDGE) / _GRID_EDGE_WIDTH) / 2
