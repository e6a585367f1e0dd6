"""A sum over pairs of exposures, rewritten as a few products of sums.

See docs/explanation/cross-exposure.md.

d, t and F are bilinear in the two exposures of a pair. So the sum of f(A, B) over A < B is the sum over B of
f(Σ of B's earlier partners, B). That takes one *product* per exposure, not one per pair.

Only pairs with the same q can share a product. Such pairs form a *family*: they have the same window
W_A(k) W_B(k), and the same number of bands.
"""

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

# A pair's window may be interpolated between those of other pairs, to this share of its size. That is a third
# of the frame's error.
_WINDOW_TOLERANCE = 1e-4
# The interpolation is fitted and checked at this many wavenumbers.
_WINDOW_SAMPLES = 12
# A family's own s, cores and sums over pixel pairs cost about as much as this many products.
_FAMILY_COST = 0.5


@dataclass(frozen=True, eq=False)
class WeightedExposure:
    """An exposure's C⁻¹ and weighted data, carried through its resolution matrix R onto the common grid.

    Where there is no resolution matrix, R only picks the exposure's own pixels from that grid.
    """

    piece: Piece
    weights: Weights
    places: Array
    """The indices of the exposure's pixels on the common grid."""
    size: int
    """The number of pixels in the common grid."""

    @cached_property
    def weight_matrix(self) -> Array:
        """W = Rᵀ C⁻¹ R, shape (size, size)."""
        geometry = self.piece.geometry
        own = self.weights.inverse.astype(float, copy=False)
        if geometry.matrix is not None:
            own = mirror(sandwich(geometry.transposed_matrix, own))
        if len(own) == self.size:
            return own
        whole = np.zeros((self.size, self.size))
        pixels = self._pixels
        square = (pixels, pixels) if isinstance(pixels, slice) else np.ix_(pixels, pixels)
        whole[square] = own
        return whole

    @cached_property
    def weighted_data(self) -> Array:
        """u = Rᵀ C⁻¹ δ, shape (quasars, size)."""
        own = weighted_spectra(self.weights, self.piece.deltas, self.piece.geometry)
        whole = np.zeros((len(own), self.size))
        whole[:, self._pixels] = own
        return whole

    def whiten(self, rows: Array) -> Array:
        """The whitened rows Y, with Y Yᵀ = X W Xᵀ, for single-precision rows X on the common grid."""
        own = rows[:, self._pixels].copy()
        matrix = self.piece.geometry.matrix
        if matrix is not None:
            apply_to_rows(matrix, own)
        return self.weights.whiten(own)

    @property
    def _pixels(self) -> slice | Array:
        """The indices `places`, as a slice if they have no gap, since that is several times faster."""
        first, last = self.places[[0, -1]]
        has_gap = last - first + 1 != len(self.places)
        return self.places if has_gap else slice(first, last + 1)


@dataclass(frozen=True, eq=False)
class Product:
    """A set of pairs (A, B), each with the weight left[A] × right[B]. Both have the shape (exposures,)."""

    left: Array
    right: Array

    def factors(self, of_exposures: Sequence[Array]) -> tuple[Array, Array]:
        """Σ left[A] X_A and Σ right[B] X_B, given an array X for each exposure.

        A result may be one of the X itself, so the caller must not change it.
        """
        return _weighted_sum(self.left, of_exposures), _weighted_sum(self.right, of_exposures)


@dataclass(frozen=True, kw_only=True, eq=False)
class PairFamily:
    """Pairs of exposures that share their q, and the products that sum over them."""

    sigma: float
    """With `pixel_width`, it defines the window W for which W² = W_A W_B. Both are in km/s."""
    pixel_width: float
    bands: int
    """How many k bands, from the first, both exposures of each pair contribute to."""
    products: list[Product]


def families_of(
    exposures: Sequence[Geometry], partners: Array, k_edges: Array, *, interpolate: bool
) -> list[PairFamily]:
    """Sort the pairs of exposures into families. `partners`, shape (exposures, exposures), marks the pairs.

    Resolution matrices leave no window in q, so their pairs differ only in the number of bands. With
    `interpolate`, a few windows may stand in for many.
    """
    own_bands = np.array([geometry.bands for geometry in exposures])
    pair_bands = np.minimum.outer(own_bands, own_bands)
    families = []
    for bands in np.unique(pair_bands[partners]).tolist():
        chosen = partners & (pair_bands == bands)
        windows = _pair_windows(exposures, *np.nonzero(np.triu(chosen)))
        k_max = k_edges[bands] if interpolate else None
        families += _cheapest_families(windows, chosen, bands, k_max)
    return families


def products_of(weights: Array) -> list[Product]:
    """Products that add up to the pairs' `weights`, a symmetric matrix with zeros on its diagonal.

    Exposures with the same partners, such as those of one night, are of one kind and share a product.
    """
    kinds, kind_of = np.unique(weights, axis=0, return_inverse=True)
    products = []
    for kind, partners in enumerate(kinds):
        earlier = np.where(kind_of < kind, partners, 0.0)
        if earlier.any():
            members = np.where(kind_of == kind, 1.0, 0.0)
            products.append(Product(earlier, members))
    return products


def _pair_windows(exposures: Sequence[Geometry], first: Array, second: Array) -> Array:
    """For each pair (first, second), the σ and the pixel width whose W² is W_A W_B. Shape (pairs, 2)."""
    if exposures[0].matrix is not None:
        # The matrices stand in for the window, so all pairs get the same entry.
        mean_width = np.mean([geometry.pixel_width for geometry in exposures])
        return np.tile([0.0, mean_width], (len(first), 1))
    squares = np.array([[geometry.sigma, geometry.pixel_width] for geometry in exposures]) ** 2
    # They are rounded to 1e-6 km/s, so that rounding errors in the widths do not make equal windows differ.
    return np.sqrt((squares[first] + squares[second]) / 2).round(6)


def _cheapest_families(windows: Array, pairs: Array, bands: int, k_max: float | None) -> list[PairFamily]:
    """One family per distinct window, or a few that stand in for all if `k_max` is given and they cost less.

    `windows`, shape (pairs, 2), runs over the upper triangle of the matrix `pairs`.
    """

    def family(window: Array, shares: Array) -> PairFamily:
        weights = np.zeros(pairs.shape)
        weights[np.triu(pairs)] = shares
        sigma, pixel_width = window.tolist()
        products = products_of(weights + weights.T)
        return PairFamily(sigma=sigma, pixel_width=pixel_width, bands=bands, products=products)

    distinct = np.unique(windows, axis=0)
    if k_max is not None and len(distinct) > 1:
        few, shares = _interpolation(windows, k_max)
        interpolated = [family(window, own) for window, own in zip(few, shares, strict=True)]
        cost = sum(len(each.products) + _FAMILY_COST for each in interpolated)
        least_cost_of_distinct = len(distinct) * (1 + _FAMILY_COST)
        if cost < least_cost_of_distinct:
            return interpolated
    return [family(window, (windows == window).all(axis=1)) for window in distinct]


def _interpolation(windows: Array, k_max: float) -> tuple[Array, Array]:
    """Choose a few windows of which every window is a linear combination, up to `k_max`.

    Returns them, shape (few, 2), and the share that each has in every window, shape (few, windows).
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


def _weighted_sum(weights: Array, arrays: Sequence[Array]) -> Array:
    """Σ weight × array, with no work for a weight of zero or one."""
    terms = (
        array if weight == 1 else weight * array
        for weight, array in zip(weights.tolist(), arrays, strict=True)
        if weight != 0
    )
    return sum(terms, start=next(terms))
