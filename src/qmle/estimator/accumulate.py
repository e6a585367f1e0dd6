"""One pass over some forests: the sums d, b, t and F of the paper's equations 4 to 7."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qmle.estimator.piece import contribution_of
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.totals import Totals
from qmle.forest import Forest, ForestStack
from qmle.preparation.geometry import Piece
from qmle.preparation.prepare import prepare_groups
from qmle.preparation.stacking import stack_equal_geometries
from qmle.settings import Settings
from qmle.sums import Sums, Tally
from qmle.units import Array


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
    accumulator = _Accumulator(settings, theta, tally or Tally(), watch or Stopwatch())
    for stack in stack_equal_geometries(forests):
        accumulator.add_stack(stack)
    return accumulator.sums()


class _Accumulator:
    def __init__(self, settings: Settings, theta: Array | None, tally: Tally, watch: Stopwatch) -> None:
        self.settings = settings
        self.theta = theta
        self.tally = tally
        self.watch = watch
        self.totals = Totals(settings)
        self.blinded = False
        self.blinding = ""

    def add_stack(self, stack: ForestStack) -> None:
        with self.watch.step("masks and cuts"):
            groups = prepare_groups(stack, self.settings, self.tally)
        for pieces in groups:
            self._add_pieces(pieces, stack)

    def _add_pieces(self, pieces: list[Piece], stack: ForestStack) -> None:
        """Add the chunks of one set of forests: all of them, or none."""
        ids = pieces[0].ids
        try:
            chunks = [contribution_of(piece, self.settings, self.theta, self.watch)[0] for piece in pieces]
        except np.linalg.LinAlgError:
            self.tally.skipped["signal plus noise is not positive definite"] += len(ids)
            return
        with self.watch.step("totals"):
            self.totals.add(ids, chunks)
        self.blinded |= stack.blinded
        self.blinding = self.blinding or stack.blinding
        if any(chunk.eased for chunk in chunks):
            self.tally.notes["forests weighted with less of a negative θ, to keep C positive"] += len(ids)
        if self.settings.chunks > 1:
            self.tally.notes["chunks made"] += len(ids) * len(chunks)

    def sums(self) -> Sums:
        return replace(self.totals.sums(self.tally), blinded=self.blinded, blinding=self.blinding)
