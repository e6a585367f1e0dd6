"""The estimator's entry point: the sums of one piece, in whichever mode the settings ask for.

A *piece* is a forest, or one chunk of it, as the preparation hands it over: masked, cut, and with one
covariance matrix of its own. Its *geometry* is its pixel grid, mask, noise and resolution, which is all that
b, t and F depend on. Forests with the same geometry come as one piece, with one row of δ for each.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.condensing import condensed
from qmle.estimator.fast import PieceSums, d_b_and_t, data_sums, fast_sums, fine_fisher
from qmle.estimator.inverse_covariance import Weights, invert_covariance
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import check_memory, textbook_d, textbook_sums, with_accuracy_of_mode
from qmle.preparation.geometry import Piece
from qmle.settings import Settings
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class FineFisher:
    """The Fisher matrix between a piece's bins and the finer bins of the window matrix."""

    matrix: Array
    """Its elements, shape (z, k, fine z, fine k)."""
    z_bins: range
    """The indices of the fine z bins that the piece touches."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Contribution:
    """What one piece adds to the totals."""

    bands: Bands
    """The bins that the piece touches, which say where its sums belong in the totals."""
    sums: PieceSums
    fine: FineFisher | None = None
    """The piece's part of the window matrix, if the settings ask for that."""
    eased: bool = False
    """Whether negative θ had to be scaled back to keep C positive definite."""


def contribution_of(
    piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[Contribution, Weights]:
    """What a piece adds to the totals, and its C⁻¹, with which the caller checks the data.

    `theta`, shape (Nz, Nk), is the last iteration's smoothed estimate, or None in the first iteration.
    Raises LinAlgError unless C is positive definite.
    """
    exact = settings.fisher == "exact"
    settings = with_accuracy_of_mode(settings)
    bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
    if exact:
        check_memory(bands)
    else:
        with watch.step("condensing"):
            bands = condensed(bands, settings, theta)
    covariance = invert_covariance(bands, settings, theta, watch, keep_signal=exact)
    if exact:
        sums = textbook_sums(bands, piece.deltas, covariance, watch)
    else:
        sums = fast_sums(bands, piece.deltas, covariance, settings, watch)
    fine = None
    if settings.window_subdivisions is not None:
        with watch.step("window matrix"):
            parts = settings.window_subdivisions
            fine = FineFisher(*fine_fisher(bands, covariance.weights, parts, settings.accuracy))
    return Contribution(bands=bands, sums=sums, fine=fine, eased=covariance.eased), covariance.weights


def contribution_without_fisher(
    piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[Contribution, Weights]:
    """As `contribution_of`, for a single forest that `fisher_sample` has not drawn. Its F is left at zero."""
    bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
    with watch.step("condensing"):
        bands = condensed(bands, settings, theta)
    covariance = invert_covariance(bands, settings, theta, watch)
    d, b, t = d_b_and_t(bands, piece.deltas, covariance, settings, watch)
    sums = PieceSums(d, b, t, fisher=np.broadcast_to(0.0, bands.shape * 2), each_d=d[None])
    return Contribution(bands=bands, sums=sums, eased=covariance.eased), covariance.weights


def with_other_deltas(
    contribution: Contribution, weights: Weights, deltas: Array, settings: Settings
) -> Contribution:
    """The contribution of other forests with the same geometry, settings and θ. Only d is computed again.

    `deltas` has the shape (forests, pixels).
    """
    each_d: Array | None
    if settings.fisher == "exact":
        each_d = textbook_d(contribution.bands, deltas, weights)
        d = each_d.sum(axis=0)
    else:
        d, each_d = data_sums(contribution.bands, deltas, weights, settings)
    return replace(contribution, sums=replace(contribution.sums, d=d, each_d=each_d))
