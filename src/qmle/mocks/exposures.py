"""The exposures of a mock quasar: where and when each was taken, and the noise that one night shares."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from qmle.mocks.mock_settings import Exposures
from qmle.mocks.random_numbers import unit_normal
from qmle.units import Array

FIBERS_PER_PETAL = 500
_FIRST_EXPOSURE_ID = 1000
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
    """The cards of a quasar's exposure of this number, counted from 0.

    After every `per_petal` exposures the quasar moves to the next of the `petals` petals, and to a new fibre.
    """
    night = _FIRST_NIGHT + timedelta(days=number // exposures.per_night)
    moves = number // exposures.per_petal
    petal = (first_petal + moves) % petals
    return Visit(
        exposure=_FIRST_EXPOSURE_ID + number,
        night=int(night.strftime("%Y%m%d")),
        fiber=FIBERS_PER_PETAL * petal + moves,
        petal=petal,
    )


def share_within_nights(
    exposures: Exposures | None, noises: Iterable[Array], rng: np.random.Generator
) -> Iterator[Array]:
    """Give the exposures of each night the correlation `shared_noise`, pixel by pixel.

    `noises` holds an independent array for each exposure, of unit variance and shape (quasars, pixels).
    """
    if exposures is None or exposures.shared_noise == 0:
        yield from noises
        return
    share = exposures.shared_noise
    for number, own in enumerate(noises):
        if number % exposures.per_night == 0:
            of_the_night = unit_normal(rng, *own.shape)
        yield math.sqrt(1 - share) * own + math.sqrt(share) * of_the_night
