"""What the workflow's jobs do for the paper's runs."""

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
from qmle.paper.stored_mocks import condensed, remember
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import stack_equal_geometries
from qmle.records.sums import Sums
from qmle.records.tally import Tally
from qmle.run.accumulate import Accumulator
from qmle.settings import Settings, parse_settings
from qmle.units import Array

# MERGED: What the shared rules' jobs do for a run of the paper. A recipe is `MockRun.recipe`.


def settings_of(recipe: Mapping[str, Any]) -> Settings:
    return parse_settings(json.loads(recipe["settings"]))


def tally_of(recipe: Mapping[str, Any]) -> Tally:
    """Nothing is left out of mocks before they are accumulated."""
    return Tally()


def mocks_of(recipe: Mapping[str, Any], batch: int) -> Iterator[ForestStack]:
    from qmle.mocks.blocks import blocks
    from qmle.mocks.delta_settings import MockSurvey
    from qmle.mocks.delta_spectra import generate

    survey = MockSurvey.model_validate_json(recipe["mocks"])
    start, stop = recipe["blocks"][batch]
    for block in blocks(survey)[start:stop]:
        yield from generate(survey, block)


def accumulate_batch(
    recipe: Mapping[str, Any], batch: int, settings: Settings, theta: Array | None, cores: int
) -> Sums:
    from qmle.paper.stored_mocks import accumulate_stored
    from qmle.run.accumulate import accumulate

    if recipe.get("spectra"):
        return accumulate_stored(recipe["spectra"], settings, theta)
    return accumulate(mocks_of(recipe, batch), settings, theta)


# MERGED: Accumulating the runs of a cohort in one pass, geometry by geometry. A recipe is `MockRun.recipe`.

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
