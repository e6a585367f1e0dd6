"""Mocks that wait in two files between iterations: the spectra, and their stand-ins."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from qmle.estimator.accumulate import accumulate
from qmle.estimator.piece import Contribution, contribution_of
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weights import Weights
from qmle.forest import ForestStack
from qmle.io.spectra.mock_batches import read_batch, write_batch
from qmle.pipeline.paper.condensed import condensed, write_stand_ins
from qmle.preparation.geometry import Piece
from qmle.records.sums import Sums
from qmle.settings import Settings
from qmle.units import Array


def store_mocks(files: Sequence[str], stacks: Iterable[ForestStack]) -> None:
    spectra, stand_ins = map(Path, files)
    write_batch(spectra, stacks)
    write_stand_ins(stand_ins, read_batch(spectra))


def accumulate_stored(files: Sequence[str], settings: Settings, theta: Array | None) -> Sums:
    spectra, stand_ins = files
    with np.load(stand_ins) as known:

        def of_stand_ins(
            piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
        ) -> tuple[Contribution, Weights]:
            return contribution_of(condensed(piece, settings, known), settings, theta, watch)

        return accumulate(read_batch(spectra), settings, theta, contribution_of=of_stand_ins)
