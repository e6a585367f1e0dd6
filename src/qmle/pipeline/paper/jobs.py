"""What the shared rules' jobs do for a run of the paper. A recipe is `MockRun.recipe`."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from qmle.forest import ForestStack
from qmle.records.sums import Sums, Tally
from qmle.settings import Settings, parse_settings
from qmle.units import Array


def settings_of(recipe: Mapping[str, Any]) -> Settings:
    return parse_settings(json.loads(recipe["settings"]))


def tally_of(recipe: Mapping[str, Any]) -> Tally:
    """Nothing is left out of mocks before they are accumulated."""
    return Tally()


def mocks_of(recipe: Mapping[str, Any], batch: int) -> Iterator[ForestStack]:
    from qmle.mocks.plan import blocks
    from qmle.mocks.spectra import generate
    from qmle.mocks.survey import MockSurvey

    survey = MockSurvey.model_validate_json(recipe["mocks"])
    start, stop = recipe["blocks"][batch]
    for block in blocks(survey)[start:stop]:
        yield from generate(survey, block)


def accumulate_batch(
    recipe: Mapping[str, Any], batch: int, settings: Settings, theta: Array | None, cores: int
) -> Sums:
    from qmle.estimator.accumulate import accumulate
    from qmle.pipeline.paper.stored_mocks import accumulate_stored

    if recipe.get("spectra"):
        return accumulate_stored(recipe["spectra"], settings, theta)
    return accumulate(mocks_of(recipe, batch), settings, theta)
