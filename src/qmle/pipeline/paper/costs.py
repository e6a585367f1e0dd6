"""What a run on mocks will cost, block by block, and how blocks are dealt into batches."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from qmle.estimator.cost import forest_seconds, geometry_seconds
from qmle.mocks.plan import Block
from qmle.mocks.survey import MockSurvey
from qmle.settings import Settings
from qmle.units import Array

_MOCK_SECONDS_A_PIXEL = {"desi_lite": 6e-8, "desi_like": 1e-7, "validation": 9e-7}


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockSeconds:
    """CPU time by the cost model, shape (blocks,)."""

    mocks: Array
    """To make the spectra."""
    geometries: Array
    """For the work that does not depend on δ."""
    forests: Array
    """For the work that does."""

    @property
    def total(self) -> Array:
        return self.mocks + self.geometries + self.forests


def block_seconds(mocks: MockSurvey, plan: list[Block], settings: Settings) -> BlockSeconds:
    of_geometry = cache(lambda pixels, length: geometry_seconds(pixels, length, settings))
    of_forest = cache(lambda pixels: forest_seconds(pixels, settings))
    spectra = mocks.spectra_per_quasar
    counts = spectra * np.array([block.count for block in plan])
    # A block's first geometry may be the last block's.
    is_continued = np.diff([block.geometry_key for block in plan], prepend=-1) == 0
    new_geometries = spectra * (np.array([block.geometries for block in plan]) - is_continued)
    return BlockSeconds(
        mocks=counts * [block.pixels * _MOCK_SECONDS_A_PIXEL[mocks.kind] for block in plan],
        geometries=new_geometries * [of_geometry(block.pixels, block.length) for block in plan],
        forests=counts * [of_forest(block.pixels) for block in plan],
    )


def batch_starts(seconds: Array, batch_seconds: float) -> list[int]:
    """Where each batch begins, if all are to cost the same, and none much more than `batch_seconds`."""
    count = math.ceil(seconds.sum() / batch_seconds)
    middles = np.cumsum(seconds) - seconds / 2
    _, starts = np.unique((count * middles / seconds.sum()).astype(int), return_index=True)
    return starts.tolist()
