"""Accumulating the paper's batches, for one run or for a whole cohort. A recipe is `MockRun.recipe`."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

from qmle.digest import digest
from qmle.estimator.inverse_covariance import Weights
from qmle.estimator.piece_sums import Contribution, contribution_of, with_other_deltas
from qmle.estimator.stopwatch import Stopwatch
from qmle.forest import ForestStack
from qmle.mocks.blocks import Block, blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.paper.stored_mocks import accumulate_stored, remember_stand_ins, with_stand_ins
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import stack_equal_geometries
from qmle.records.sums import Sums
from qmle.run.accumulate import Accumulator, accumulate
from qmle.settings import Settings, parse_settings
from qmle.units import Array

# One redshift has a geometry for each position of a mask and for each chunk. Each holds matrices.
_MOST_REMEMBERED = 12


def settings_of(recipe: Mapping[str, Any]) -> Settings:
    return parse_settings(json.loads(recipe["settings"]))


def mocks_of(recipe: Mapping[str, Any], batch: int) -> Iterator[ForestStack]:
    """Make the mock forests of one batch."""
    survey = MockSurvey.model_validate_json(recipe["mocks"])
    start, stop = recipe["blocks"][batch]
    for block in blocks(survey)[start:stop]:
        yield from generate(survey, block)


def accumulate_mocks(
    recipe: Mapping[str, Any], batch: int, settings: Settings, theta: Array | None, stored: Sequence[str] = ()
) -> Sums:
    """The sums over one batch. Its mocks are read from the `stored` files, or else made on the way."""
    if stored:
        return accumulate_stored(stored, settings, theta)
    return accumulate(mocks_of(recipe, batch), settings, theta)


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
    # The blocks of this batch, by geometry and then by set of mocks.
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


class _SharedGeometries:
    """`contribution_of` for runs with the same settings. It computes only d for a geometry that it knows."""

    def __init__(self, stand_ins: dict[str, Array] | None) -> None:
        self.known: dict[str, tuple[Contribution, Weights]] = {}
        self.stand_ins = stand_ins
        """The stand-ins for the current stack, if several runs take the same mocks."""

    def __call__(
        self, piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
    ) -> tuple[Contribution, Weights]:
        if self.stand_ins is not None:
            remember_stand_ins(piece, settings, self.stand_ins)
            piece = with_stand_ins(piece, settings, self.stand_ins)
        key = digest(*(getattr(piece.geometry, field.name) for field in fields(piece.geometry)))
        if key in self.known:
            earlier, weights = self.known[key]
            return with_other_deltas(earlier, weights, piece.deltas, settings), weights
        answer = contribution_of(piece, settings, theta, watch)
        if len(self.known) < _MOST_REMEMBERED:
            self.known[key] = answer
        return answer
