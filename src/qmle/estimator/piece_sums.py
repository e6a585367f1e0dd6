"""The sums of one piece of a forest, in whichever mode the settings ask for."""

from dataclasses import dataclass, replace

from qmle.estimator.bands import Bands
from qmle.estimator.fast import PieceSums, data_sums, fast_sums, fine_fisher
from qmle.estimator.inverse_covariance import Weights, invert_covariance
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import check_memory, textbook_d, textbook_sums
from qmle.preparation.geometry import Piece
from qmle.settings import Settings
from qmle.units import Array

# `exact` resolves lags this finely, which leaves errors near 1e-8.
_EXACT_ACCURACY = 4


@dataclass(frozen=True, eq=False)
class FineFisher:
    """F between a piece's bins and the window matrix's finer ones."""

    matrix: Array
    """Shape (z, k, fine z, fine k)."""
    z_bins: range
    """The fine z bins."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Contribution:
    """What one piece adds to the totals."""

    bands: Bands
    sums: PieceSums
    fine: FineFisher | None = None
    eased: bool = False
    """Whether θ had to be scaled back to keep C positive."""


def contribution_of(
    piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
) -> tuple[Contribution, Weights]:
    """Also gives C⁻¹, with which the data are checked. Raises LinAlgError unless C is positive."""
    exact = settings.fisher == "exact"
    if exact:
        settings = settings.model_copy(update={"accuracy": _EXACT_ACCURACY})
    bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
    if exact:
        check_memory(bands)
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


def with_other_deltas(
    contribution: Contribution, weights: Weights, deltas: Array, settings: Settings
) -> Contribution:
    """The same geometry, settings and θ with other spectra, shape (forests, pixels). Only d changes."""
    each_d: Array | None
    if settings.fisher == "exact":
        each_d = textbook_d(contribution.bands, deltas, weights)
        d = each_d.sum(axis=0)
    else:
        d, each_d = data_sums(contribution.bands, deltas, weights, settings)
    return replace(contribution, sums=replace(contribution.sums, d=d, each_d=each_d))
