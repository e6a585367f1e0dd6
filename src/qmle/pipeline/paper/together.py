"""Accumulating the runs of a cohort in one pass, geometry by geometry. A recipe is `MockRun.recipe`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from qmle.digest import digest
from qmle.estimator.accumulate import Accumulator
from qmle.estimator.piece import Contribution, contribution_of, with_other_deltas
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weights import Weights
from qmle.mocks.plan import Block, blocks
from qmle.mocks.spectra import generate
from qmle.mocks.survey import MockSurvey
from qmle.pipeline.paper.condensed import condensed, remember
from qmle.pipeline.paper.jobs import settings_of
from qmle.preparation.geometry import Piece
from qmle.preparation.stacking import stack_equal_geometries
from qmle.records.sums import Sums
from qmle.settings import Settings
from qmle.units import Array

# One redshift has a geometry for each position of a mask and for each chunk. Each holds matrices.
_MOST_REMEMBERED = 12


class _SharedGeometries:
    """`contribution_of` for runs with the same settings. It computes only d for a geometry that it knows."""

    def __init__(self, stand_ins: dict[str, Array] | None) -> None:
        self.known: dict[str, tuple[Contribution, Weights]] = {}
        self.stand_ins = stand_ins
        """Of the current stack, where several runs take the same mocks."""

    def __call__(
        self, piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
    ) -> tuple[Contribution, Weights]:
        if self.stand_ins is not None:
            remember(piece, settings, self.stand_ins)
            piece = condensed(piece, settings, self.stand_ins)
        key = digest(*(getattr(piece.geometry, field.name) for field in fields(piece.geometry)))
        if key in self.known:
            earlier, weights = self.known[key]
            return with_other_deltas(earlier, weights, piece.deltas, settings), weights
        answer = contribution_of(piece, settings, theta, watch)
        if len(self.known) < _MOST_REMEMBERED:
            self.known[key] = answer
        return answer


def accumulate_together(recipes: Sequence[Mapping[str, Any]], batch: int) -> list[Sums]:
    """The first iteration's sums of each run, as if it had been accumulated alone."""
    stand_ins: dict[str, Array] = {}
    shares_mocks = len({recipe["mocks"] for recipe in recipes}) < len(recipes)
    shared = {
        recipe["settings"]: _SharedGeometries(stand_ins if shares_mocks else None) for recipe in recipes
    }
    accumulators = [
        Accumulator(settings_of(recipe), contribution_of=shared[recipe["settings"]]) for recipe in recipes
    ]
    users: dict[str, list[Accumulator]] = defaultdict(list)
    for recipe, accumulator in zip(recipes, accumulators, strict=True):
        users[recipe["mocks"]].append(accumulator)

    surveys = {mocks: MockSurvey.model_validate_json(mocks) for mocks in users}
    ranges = {recipe["mocks"]: slice(*recipe["blocks"][batch]) for recipe in recipes}
    # By geometry, then by set of mocks.
    waiting: dict[int, dict[str, list[Block]]] = defaultdict(lambda: defaultdict(list))
    for mocks, survey in surveys.items():
        for block in blocks(survey)[ranges[mocks]]:
            waiting[block.geometry_key][mocks].append(block)

    for geometry in sorted(waiting):
        for mocks, chosen in waiting[geometry].items():
            stacks = (stack for block in chosen for stack in generate(surveys[mocks], block))
            for stack in stack_equal_geometries(stacks):
                for accumulator in users[mocks]:
                    accumulator.add_stack(stack)
                stand_ins.clear()
        for geometries in shared.values():
            geometries.known.clear()
    return [accumulator.sums() for accumulator in accumulators]
