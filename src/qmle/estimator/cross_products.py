"""A sum over pairs of exposures as a few products of sums. See docs/cross-exposure.md, "Method".

d, t and F are bilinear in the two exposures of a pair. So Σ over A < B of f(A, B) is Σ over B of
f(Σ of B's earlier partners, B): one product for each exposure, not one for each pair.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmle.preparation.geometry import Geometry
from qmle.units import Array, spectrograph_window

# A pair's window is interpolated between those of other pairs to this share, a third of the frame's error.
_WINDOW_TOLERANCE = 1e-4
_WINDOW_SAMPLES = 12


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
        first, second = np.nonzero(np.triu(chosen))
        windows, window_of_pair = np.unique(
            _pair_windows(exposures, first, second), axis=0, return_inverse=True
        )
        choices = [np.eye(len(windows))]
        if interpolate and len(windows) > 1:
            choices.append(_interpolation(windows, k_edges[bands]))
        candidates = [
            list(_couplings(windows, shares[:, window_of_pair], chosen, bands)) for shares in choices
        ]
        couplings += min(candidates, key=_cost)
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


def _interpolation(windows: Array, k_max: float) -> Array:
    """shares[n, m], with which a few windows n stand in for every window m. The other rows are zero.

    t and F hold two factors of W², so it is W²(k) W²(k′) that is interpolated. k′ = 0 covers d.
    """
    k = np.linspace(0, k_max, _WINDOW_SAMPLES)
    squared = np.array([spectrograph_window(k, sigma, width) ** 2 for sigma, width in windows]).T
    squared /= np.maximum(squared.max(axis=1, keepdims=True), np.finfo(float).tiny)
    samples = (squared[:, None] * squared).reshape(-1, len(windows))
    # Pivoting puts the windows in the order in which each adds most to those before it.
    order = linalg.qr(samples, mode="r", pivoting=True)[1]
    for count in range(1, len(windows)):
        shares = np.zeros((len(windows),) * 2)
        shares[order[:count]] = np.linalg.lstsq(samples[:, order[:count]], samples)[0]
        if abs(samples @ shares - samples).max() < _WINDOW_TOLERANCE:
            return shares
    return np.eye(len(windows))


def _couplings(windows: Array, shares: Array, pairs: Array, bands: int) -> Iterator[Coupling]:
    """`shares`, shape (windows, pairs), runs over the upper triangle of the matrix `pairs`."""
    for (sigma, pixel_width), share in zip(windows.tolist(), shares, strict=True):
        if share.any():
            weights = np.zeros(pairs.shape)
            weights[np.triu(pairs)] = share
            products = products_of(weights + weights.T)
            yield Coupling(sigma=sigma, pixel_width=pixel_width, bands=bands, products=products)


def _cost(couplings: list[Coupling]) -> float:
    """In products. A coupling's own s, cores and sums over pixel pairs cost about half of one."""
    return sum(len(coupling.products) + 0.5 for coupling in couplings)
