"""Random numbers: one stream for each purpose and block, so that no setting disturbs another's draws."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    PLAN = 0
    REDSHIFT = 1
    INSTRUMENT = 2
    FIELD = 3
    NOISE = 4
    MASK = 5
    CONTINUUM = 6
    PETAL = 7
    NIGHT_NOISE = 8
    DLA = 9
    METAL = 10
    BAL = 11
    SKY = 12
    POSITION = 13
    BRIGHTNESS = 14
    EXPOSURE_NOISE = 15


def generator(seed: int, stream: Stream, index: int = 0, *parts: int) -> np.random.Generator:
    """The generator of one stream for one block or geometry, or for a part of it such as an arm."""
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, index, *parts))
    return np.random.Generator(np.random.SFC64(sequence))
