"""One pass over some forests, which gives the sums d, b, t and F of the paper's equations 4 to 7.

This is where the stages meet: `preparation` cuts each forest into pieces, `estimator` gives the sums of
each piece, and `totals` adds them up.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from qmle.estimator.inverse_covariance import Weights
from qmle.estimator.pair_sums import cross_contributions
from qmle.estimator.piece_sums import Contribution, contribution_of, contribution_without_fisher
from qmle.estimator.stopwatch import Stopwatch
from qmle.forest import Forest, ForestStack
from qmle.preparation.continuum import forest_with_continuum_divided
from qmle.preparation.data_checks import DataChecks
from qmle.preparation.exposure_groups import ExposureGroup, merge_equal_groups, neighbouring_exposures
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import as_stack, stack_equal_geometries
from qmle.preparation.paired_pieces import PairedGroup, count_lost, count_used, prepare_exposure_group
from qmle.preparation.prepare import prepare_stack
from qmle.records import findings
from qmle.records.sums import Sums, joined_blinding
from qmle.records.tally import Tally
from qmle.run.totals import BreakdownTotals, Totals
from qmle.settings import Settings
from qmle.units import Array

PieceEstimator = Callable[[Piece, Settings, Array | None, Stopwatch], tuple[Contribution, Weights]]
"""The signature of `contribution_of`. The paper's runs replace that function, to share work."""


def accumulate(
    forests: Iterable[Forest | ForestStack],
    settings: Settings,
    theta: Array | None = None,
    *,
    tally: Tally | None = None,
    watch: Stopwatch | None = None,
    contribution_of: PieceEstimator = contribution_of,
    fisher_weights: Mapping[int, float] | None = None,
) -> Sums:
    """The sums over the forests. `theta`, shape (Nz, Nk), is the last iteration's smoothed estimate.

    `tally` may hold the reader's counts, and is added to. Under `cross_exposure`, the exposures of a
    quasar must follow each other. `fisher_weights` says by ID how many times a quasar's F counts, which is
    once for any that it does not list.
    """
    accumulator = Accumulator(
        settings,
        theta,
        tally=tally,
        watch=watch,
        contribution_of=contribution_of,
        fisher_weights=fisher_weights,
    )
    if settings.cross_exposure is None:
        for stack in stack_equal_geometries(forests):
            accumulator.add_stack(stack)
    else:
        for quasars in merge_equal_groups(neighbouring_exposures(forests)):
            accumulator.add_exposure_group(quasars)
    return accumulator.sums()


class Accumulator:
    """Takes each stack through its preparation, the estimator and the checks, and keeps the totals."""

    def __init__(
        self,
        settings: Settings,
        theta: Array | None = None,
        *,
        tally: Tally | None = None,
        watch: Stopwatch | None = None,
        contribution_of: PieceEstimator = contribution_of,
        fisher_weights: Mapping[int, float] | None = None,
    ) -> None:
        self.settings = settings
        self.theta = theta
        self.tally = tally or Tally()
        self.watch = watch or Stopwatch(running=False)
        self.contribution_of = contribution_of
        self.fisher_weights = fisher_weights or {}
        self.totals = Totals(settings)
        self.breakdown = BreakdownTotals(settings)
        self.checks = DataChecks(settings, self.tally)
        self.blinded = False
        self.blinding = ""

    def add_stack(self, stack: ForestStack) -> None:
        with self.watch.step("masks and cuts"):
            groups = prepare_stack(stack, self.settings, self.tally)
        for pieces in groups:
            self._add_pieces(pieces, stack)

    def _add_pieces(self, pieces: list[Piece], stack: ForestStack) -> None:
        """Add the pieces of one set of forests. If one piece fails, none is added."""
        ids = pieces[0].ids
        # Forests that share their geometry need the frame for their own d, and then F costs little.
        is_outside_sample = len(ids) == 1 and not self._weights_of(ids).any()
        estimate = contribution_without_fisher if is_outside_sample else self.contribution_of
        chunks, inverses = [], []
        try:
            for piece in pieces:
                chunk, weights = estimate(piece, self.settings, self.theta, self.watch)
                chunks.append(chunk)
                inverses.append(weights.of_all_pixels)
        except np.linalg.LinAlgError:
            self.tally.add(findings.NOT_POSITIVE, len(ids))
            return
        with self.watch.step("checks"):
            self.checks.add(stack, pieces, inverses)
        self.add_chunks(ids, chunks, [self._for_splits(stack, ids)])

    def _weights_of(self, ids: Array) -> Array:
        """How many times the F of each of these forests counts."""
        if self.settings.fisher_sample is None:
            return np.ones(len(ids))
        return np.array([self.fisher_weights.get(id_, 1.0) for id_ in ids.tolist()])

    def _for_splits(self, stack: ForestStack, ids: Array) -> ForestStack:
        """A split by S/N needs the noise of δ, which a stack lacks until its continuum is divided out."""
        settings = self.settings
        if settings.input.fitted_continuum is None or all(split.by != "snr" for split in settings.splits):
            return stack
        forest = next(forest for forest in stack.forests() if forest.id == ids[0])
        return as_stack(forest_with_continuum_divided(forest, settings))

    def add_exposure_group(self, quasars: ExposureGroup) -> None:
        """Add the pairs of exposures of some quasars that were observed alike."""
        with self.watch.step("masks and cuts"):
            groups = list(prepare_exposure_group(quasars, self.settings, self.tally))
        for paired in groups:
            self._add_pairs(paired)

    def _add_pairs(self, quasars: PairedGroup) -> None:
        try:
            chunks, exposures = cross_contributions(quasars, self.settings, self.theta, self.watch)
        except np.linalg.LinAlgError:
            count_lost(quasars.exposures, findings.NOT_POSITIVE, self.tally)
            return
        with self.watch.step("checks"):
            for each in exposures:
                self.checks.add(each.stack, each.pieces, each.inverses, repeats=len(exposures))
        count_used(quasars, self.tally)
        self.add_chunks(quasars.ids, chunks, quasars.exposures)

    def add_chunks(self, ids: Array, chunks: Sequence[Contribution], tables: Sequence[ForestStack]) -> None:
        """Add what the forests `ids` contribute. `tables` holds their stack, or one for each exposure."""
        fisher_weights = self._weights_of(ids)
        with self.watch.step("totals"):
            self.totals.add(ids, chunks, fisher_weights)
            self.breakdown.add(ids, chunks, tables, fisher_weights)
        if self.settings.fisher_sample is not None:
            self.tally.add(findings.IN_FISHER_SAMPLE, int(np.count_nonzero(fisher_weights)))
        self.blinded |= any(table.blinded for table in tables)
        self.blinding = joined_blinding(self.blinding, *(table.blinding for table in tables))
        if any(chunk.eased for chunk in chunks):
            self.tally.add(findings.THETA_EASED, len(ids))
        if self.settings.chunks > 1 or self.settings.chunk_length:
            self.tally.add(findings.CHUNKS_MADE, len(ids) * len(chunks))

    def sums(self) -> Sums:
        return replace(
            self.totals.sums(self.tally),
            breakdown=self.breakdown.sums(),
            blinded=self.blinded,
            blinding=self.blinding,
            diagnostics=self.checks.diagnostics(),
        )
