"""Exposures: the noise that those of a night share, and the cards that say where each was taken."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from qmle.forest import ForestStack
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.mock_settings import Exposures, Petals
from qmle.mocks.random_numbers import unit_normal
from qmle.units import Array

FIBERS_PER_PETAL = 500
_FIRST_EXPOSURE = 1000
# DESI's tools label whatever was observed from May 2021 on as blinded.
_FIRST_NIGHT = date(2021, 1, 1)


@dataclass(frozen=True)
class Visit:
    """The cards EXPID, NIGHT (as YYYYMMDD), FIBER and PETAL_LOC of one exposure."""

    exposure: int
    night: int
    fiber: int
    petal: int


def visit(exposures: Exposures, number: int, first_petal: int, petals: int) -> Visit:
    """A quasar's exposure of this number, from 0. It moves on to a new fibre and petal in step."""
    night = _FIRST_NIGHT + timedelta(days=number // exposures.per_night)
    moves = number // exposures.per_petal
    petal = (first_petal + moves) % petals
    return Visit(
        exposure=_FIRST_EXPOSURE + number,
        night=int(night.strftime("%Y%m%d")),
        fiber=FIBERS_PER_PETAL * petal + moves,
        petal=petal,
    )


def share_within_nights(
    exposures: Exposures | None, noises: Iterable[Array], rng: np.random.Generator
) -> Iterator[Array]:
    """Give the exposures of each night the correlation `shared_noise`, pixel by pixel.

    `noises` are independent, one for each exposure, with unit variance and the shape (quasars, pixels).
    """
    if exposures is None or exposures.shared_noise == 0:
        yield from noises
        return
    share = exposures.shared_noise
    for number, own in enumerate(noises):
        if number % exposures.per_night == 0:
            of_the_night = unit_normal(rng, *own.shape)
        yield math.sqrt(1 - share) * own + math.sqrt(share) * of_the_night


def with_cards(
    survey: MockSurvey, stacks: list[ForestStack], rng: np.random.Generator
) -> Iterator[list[ForestStack]]:
    """The exposures of some quasars, or their coadds, in groups of quasars that share their cards."""
    if survey.petals is None and survey.exposures is None:
        yield stacks
        return
    # Without `petals` all quasars go through the petals together, so that their stacks stay whole.
    petals = survey.petals or Petals()
    quasars = len(stacks[0])
    first_petals = rng.integers(petals.count, size=quasars) if survey.petals else np.zeros(quasars, int)
    for first in np.unique(first_petals).tolist():
        yield [
            _carded(select_rows(stack, first_petals == first), survey.exposures, petals, number, first)
            for number, stack in enumerate(stacks)
        ]


def select_rows(stack: ForestStack, rows: slice | Array) -> ForestStack:
    return replace(stack, deltas=stack.deltas[rows], ids=stack.ids[rows])


def _carded(
    stack: ForestStack, exposures: Exposures | None, petals: Petals, number: int, first_petal: int
) -> ForestStack:
    """The stack with its cards, and the noise that its petal reports. A coadd has a petal alone."""
    cards = vars(visit(exposures, number, first_petal, petals.count)) if exposures else {"petal": first_petal}
    return replace(stack, ivar=stack.ivar / petals.noise_factor(cards["petal"]) ** 2, **cards)
