"""One pass over some forests: the sums d, b, t and F of the paper's equations 4 to 7."""

from collections.abc import Iterable

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.covariance import invert_covariance
from qmle.estimator.fast import PieceSums, fast_sums, fine_fisher
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.textbook import check_memory, textbook_sums
from qmle.forest import Forest, ForestStack
from qmle.preparation.geometry import Piece
from qmle.preparation.prepare import prepare_groups
from qmle.preparation.stacking import stack_equal_geometries
from qmle.settings import Settings
from qmle.sums import ForestTerms, Sums, Tally
from qmle.units import Array

# `exact` resolves lags this finely, which leaves errors near 1e-8.
_EXACT_ACCURACY = 4


def accumulate(
    forests: Iterable[Forest | ForestStack],
    settings: Settings,
    theta: Array | None = None,
    *,
    tally: Tally | None = None,
    watch: Stopwatch | None = None,
) -> Sums:
    """Sum over forests. `theta`, shape (Nz, Nk), is the last iteration's smoothed estimate.

    `tally` may hold the reader's counts, and is added to.
    """
    total = _Accumulator(settings, theta, tally or Tally(), watch or Stopwatch())
    for stack in stack_equal_geometries(forests):
        with total.watch.step("masks and cuts"):
            groups = prepare_groups(stack, settings, total.tally)
        for chunks in groups:
            total.add(chunks, stack.blinded)
    return total.sums()


def _piece_sums(
    piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch, tally: Tally
) -> tuple[Bands, PieceSums, tuple[Array, range] | None]:
    """One piece's bins, its sums, and its share of the window matrix if that is wanted."""
    exact = settings.fisher == "exact"
    if exact:
        settings = settings.model_copy(update={"accuracy": _EXACT_ACCURACY})
    bands = Bands.of(piece.geometry, settings.bins, settings.accuracy)
    if exact:
        check_memory(bands)
    covariance = invert_covariance(bands, settings, theta, watch, keep_signal=exact)
    if covariance.eased:
        tally.notes["forests weighted with less of a negative θ, to keep C positive"] += len(piece.ids)
    if exact:
        sums = textbook_sums(bands, piece.deltas, covariance, watch)
    else:
        sums = fast_sums(bands, piece.deltas, covariance, settings, watch)
    if settings.window_subdivisions is None:
        return bands, sums, None
    with watch.step("window matrix"):
        return (
            bands,
            sums,
            fine_fisher(bands, covariance.weights, settings.window_subdivisions, settings.accuracy),
        )


class _Accumulator:
    def __init__(self, settings: Settings, theta: Array | None, tally: Tally, watch: Stopwatch) -> None:
        self.settings, self.theta, self.tally, self.watch = settings, theta, tally, watch
        self.bins = bins = settings.bins
        self.d, self.b, self.t = np.zeros((3, *bins.shape))
        self.fisher = np.zeros(bins.shape * 2)
        parts = settings.window_subdivisions
        self.fine = None if parts is None else np.zeros(bins.shape + bins.subdivided(parts).shape)
        self.forests, self.blinded, self.chunks_by_z = 0, False, np.zeros(bins.shape[0], int)
        self.terms: list[ForestTerms] = []

    def add(self, chunks: list[Piece], blinded: bool) -> None:
        """Add the chunks of one set of forests: all of them, or none."""
        count = len(chunks[0].ids)
        try:
            results = [
                _piece_sums(piece, self.settings, self.theta, self.watch, self.tally) for piece in chunks
            ]
        except np.linalg.LinAlgError:
            self.tally.skipped["signal plus noise is not positive definite"] += count
            return
        with self.watch.step("totals"):
            for bands, sums, fine in results:
                self.d[bands.region] += sums.d
                self.b[bands.region] += count * sums.b
                self.t[bands.region] += count * sums.t
                self.fisher[bands.region * 2] += count * sums.fisher
                self.chunks_by_z[round(float(self.bins.z_position(bands.geometry.z[[0, -1]].mean())))] += (
                    count
                )
                if self.fine is not None and fine is not None:
                    block, z = fine
                    self.fine[(*bands.region, slice(z.start, z.stop), slice(block.shape[-1]))] += (
                        count * block
                    )
            if self.settings.bootstrap.realizations:
                self.terms.append(self._terms(chunks[0].ids, [result[:2] for result in results]))
        self.forests += count
        self.blinded |= blinded
        if self.settings.chunks > 1:
            self.tally.notes["chunks made"] += count * len(chunks)

    def _terms(self, ids: Array, chunks: list[tuple[Bands, PieceSums]]) -> ForestTerms:
        first, stop = chunks[0][0].z_bins.start, chunks[-1][0].z_bins.stop
        residual, response = np.zeros((2, len(ids), stop - first, self.bins.shape[1]), np.float32)
        for bands, sums in chunks:
            assert sums.each_d is not None
            region = np.s_[:, bands.z_bins.start - first : bands.z_bins.stop - first, : bands.shape[1]]
            residual[region] += sums.each_d - (sums.b + sums.t)
            response[region] += np.einsum("mnpn->mn", sums.fisher)
        z_first, z_count = (np.full(len(ids), value, np.int32) for value in (first, stop - first))
        return ForestTerms(ids, z_first, z_count, *(a.reshape(-1, a.shape[-1]) for a in (residual, response)))

    def sums(self) -> Sums:
        size = self.bins.size
        fisher = self.fisher.reshape(size, size)
        return Sums(
            d=self.d.ravel(),
            b=self.b.ravel(),
            t=self.t.ravel(),
            fisher=(fisher + fisher.T) / 2,
            forests=self.forests,
            chunks_by_z=self.chunks_by_z,
            tally=self.tally,
            blinded=self.blinded,
            fine_fisher=None if self.fine is None else self.fine.reshape(size, -1),
            terms=ForestTerms.joined(self.terms, self.bins.shape[1])
            if self.settings.bootstrap.realizations
            else None,
        )
