"""A sum over pairs of exposures as a few products of sums. See docs/cross-exposure.md, "Method"."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qmle.estimator.inverse_covariance import Weights
from qmle.estimator.weighted import weighted_spectra
from qmle.numerics.banded import apply_to_rows, sandwich
from qmle.numerics.pixel_pairs import mirror
from qmle.preparation.geometry import Geometry, Piece
from qmle.units import Array, spectrograph_window

# MERGED: An exposure's C⁻¹ and weighted data, carried through its resolution matrix onto the common grid.


@dataclass(frozen=True, eq=False)
class WeightedExposure:
    """R only picks the exposure's own pixels where there is no resolution matrix."""

    piece: Piece
    weights: Weights
    places: Array
    """The indices of the exposure's pixels on the common grid."""
    size: int
    """The pixels of the common grid."""

    @cached_property
    def weight_matrix(self) -> Array:
        """W = Rᵀ C⁻¹ R, shape (size, size)."""
        geometry = self.piece.geometry
        own = self.weights.inverse.astype(float, copy=False)
        if geometry.matrix is not None:
            own = mirror(sandwich(geometry.transposed_matrix, own))
        if len(own) == self.size:
            return own
        whole, pixels = np.zeros((self.size, self.size)), self._pixels
        whole[(pixels, pixels) if isinstance(pixels, slice) else np.ix_(pixels, pixels)] = own
        return whole

    @cached_property
    def weighted_data(self) -> Array:
        """u = Rᵀ C⁻¹ δ, shape (quasars, size)."""
        own = weighted_spectra(self.weights, self.piece.deltas, self.piece.geometry)
        whole = np.zeros((len(own), self.size))
        whole[:, self._pixels] = own
        return whole

    def whiten(self, rows: Array) -> Array:
        """Y with Y Yᵀ = X W Xᵀ, for single-precision rows X on the common grid."""
        own, matrix = rows[:, self._pixels].copy(), self.piece.geometry.matrix
        if matrix is not None:
            apply_to_rows(matrix, own)
        return self.weights.whiten(own)

    @property
    def _pixels(self) -> slice | Array:
        """`places`, as a slice where they have no gap, which is several times faster."""
        first, last = self.places[[0, -1]]
        return slice(first, last + 1) if last - first + 1 == len(self.places) else self.places


# MERGED: A sum over pairs of exposures as a few products of sums. See docs/cross-exposure.md, "Method".
# MERGED: d, t and F are bilinear in the two exposures of a pair. So Σ over A < B of f(A, B) is Σ over B of
# MERGED: f(Σ of B's earlier partners, B): one product for each exposure, not one for each pair.

# A pair's window is interpolated between those of other pairs to this share, a third of the frame's error.
_WINDOW_TOLERANCE = 1e-4
_WINDOW_SAMPLES = 12
# A coupling's own s, cores and sums over pixel pairs cost about this many products.
_COUPLING_COST = 0.5


@dataclass(frozen=True, eq=False)
class Product:
    """The pairs (A, B), each with the weight left[A] × right[B]. Both have the shape (exposures,)."""

    left: Array
    right: Array

    def factors(self, of_exposures: Sequence[Array]) -> tuple[Array, Array]:
        """Σ left[A] X_A and Σ right[B] X_B. They may be the X themselves, so leave them as they are."""
        return _weighted_sum(self.left, of_exposures), _weighted_sum(self.right, of_exposures)


@dataclass(frozen=True, kw_only=True, eq=False)
class Coupling:
    """Pairs that share their q: those with one window W_A(k) W_B(k) and one last band."""

    sigma: float
    pixel_width: float
    bands: int
    products: list[Product]


def couplings_of(
    exposures: Sequence[Geometry], partners: Array, k_edges: Array, *, interpolate: bool
) -> list[Coupling]:
    """`partners`, shape (exposures, exposures), marks the pairs.

    Resolution matrices leave no window in q, so that their pairs part only by their last band.
    """
    own_bands = np.array([geometry.bands for geometry in exposures])
    last_band = np.minimum.outer(own_bands, own_bands)
    couplings = []
    for bands in np.unique(last_band[partners]).tolist():
        chosen = partners & (last_band == bands)
        windows = _pair_windows(exposures, *np.nonzero(np.triu(chosen)))
        couplings += _cheapest_couplings(windows, chosen, bands, k_edges[bands] if interpolate else None)
    return couplings


def products_of(weights: Array) -> list[Product]:
    """Products that sum to the pairs' `weights`, a symmetric matrix with zeros on its diagonal.

    Exposures with the same partners, such as those of one night, act as one.
    """
    kinds, kind_of = np.unique(weights, axis=0, return_inverse=True)
    products = []
    for kind, partners in enumerate(kinds):
        earlier = np.where(kind_of < kind, partners, 0.0)
        if earlier.any():
            products.append(Product(earlier, 1.0 * (kind_of == kind)))
    return products


def _weighted_sum(weights: Array, arrays: Sequence[Array]) -> Array:
    terms = (
        array if weight == 1 else weight * array
        for weight, array in zip(weights.tolist(), arrays, strict=True)
        if weight != 0
    )
    return sum(terms, start=next(terms))


def _pair_windows(exposures: Sequence[Geometry], first: Array, second: Array) -> Array:
    """The σ and the pixel width whose W² is W_A W_B, shape (pairs, 2)."""
    if exposures[0].matrix is not None:
        return np.tile([0.0, np.mean([geometry.pixel_width for geometry in exposures])], (len(first), 1))
    squares = np.array([[geometry.sigma, geometry.pixel_width] for geometry in exposures]) ** 2
    # To 1e-6 km/s, so that rounding in the pixel widths does not part equal windows.
    return np.sqrt((squares[first] + squares[second]) / 2).round(6)


def _cheapest_couplings(windows: Array, pairs: Array, bands: int, k_max: float | None) -> list[Coupling]:
    """One for each distinct window or, if `k_max` is given and that is cheaper, a few that stand in for all.

    `windows`, shape (pairs, 2), runs over the upper triangle of the matrix `pairs`.
    """

    def coupling(window: Array, shares: Array) -> Coupling:
        weights = np.zeros(pairs.shape)
        weights[np.triu(pairs)] = shares
        sigma, pixel_width = window.tolist()
        products = products_of(weights + weights.T)
        return Coupling(sigma=sigma, pixel_width=pixel_width, bands=bands, products=products)

    distinct = np.unique(windows, axis=0)
    if k_max is not None and len(distinct) > 1:
        few, shares = _interpolation(windows, k_max)
        interpolated = [coupling(window, own) for window, own in zip(few, shares, strict=True)]
        cost = sum(len(each.products) + _COUPLING_COST for each in interpolated)
        if cost < len(distinct) * (1 + _COUPLING_COST):
            return interpolated
    return [coupling(window, (windows == window).all(axis=1)) for window in distinct]


def _interpolation(windows: Array, k_max: float) -> tuple[Array, Array]:
    """A few of the windows, and the share that each has in every window, shape (few, windows).

    t and F hold two factors of W², so it is W²(k) W²(k′) that is interpolated. k′ = 0 covers d.
    """
    k = np.linspace(0, k_max, _WINDOW_SAMPLES)
    squared = np.array([spectrograph_window(k, sigma, width) ** 2 for sigma, width in windows]).T
    squared /= np.maximum(squared.max(axis=1, keepdims=True), np.finfo(float).tiny)
    samples = (squared[:, None] * squared).reshape(-1, len(windows))
    # Pivoting puts the windows in the order in which each adds most to those before it.
    order = linalg.qr(samples, mode="r", pivoting=True)[1]
    for count in range(1, len(windows) + 1):
        basis = samples[:, order[:count]]
        shares = np.linalg.lstsq(basis, samples)[0]
        if abs(basis @ shares - samples).max() < _WINDOW_TOLERANCE:
            break
    return windows[order[:count]], shares
