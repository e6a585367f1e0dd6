"""What each forest of an index will cost, by the estimator's cost model."""

import math
from functools import cache

import numpy as np

from qmle.estimator.cost import forest_seconds, geometry_seconds
from qmle.pipeline.workflow.resources import work_megabytes
from qmle.settings import Settings
from qmle.settings.limits import MAX_PIXELS
from qmle.units import Array

COST = np.dtype([("seconds", np.float64), ("megabytes", np.float32)])

_SECONDS_TO_READ_A_FOREST = 1e-3
# Forests whose sizes agree to this share are given one cost, which saves most calls of the model.
_STEP = 0.05


def costs_of(forests: Array, settings: Settings) -> Array:
    """A row of `COST` for each of `FOREST`. A forest like the one before it shares that one's work."""

    @cache
    def at_steps(of_pixels: int, of_length: int) -> tuple[float, float, float]:
        return _cost(round(math.exp(_STEP * of_pixels)), math.exp(_STEP * of_length), settings)

    each = list(map(at_steps, _steps(forests["pixels"]), _steps(forests["length"])))
    of_geometry, of_forest, megabytes = np.reshape(each, (-1, 3)).T
    is_new = np.ones(len(forests), bool)
    is_new[1:] = forests["geometry"][1:] != forests["geometry"][:-1]

    costs = np.zeros(len(forests), COST)
    costs["seconds"] = _SECONDS_TO_READ_A_FOREST + is_new * of_geometry + of_forest
    costs["megabytes"] = megabytes
    return costs


def _steps(values: Array) -> list[int]:
    return np.rint(np.log(np.maximum(values, 1)) / _STEP).astype(int).tolist()


def _cost(pixels: int, length: float, settings: Settings) -> tuple[float, float, float]:
    """The seconds for the geometry and for the forest's own δ, and the megabytes. `length` is in km/s."""
    if settings.rebin is not None:
        pixels = min(pixels, math.ceil(length / settings.rebin))
    if pixels < settings.min_pixels:
        return 0, 0, 0
    if settings.chunk_length is not None:
        settings = settings.model_copy(update={"chunks": math.ceil(length / settings.chunk_length)})
    # Anything longer is refused before its memory is taken.
    pixels = min(pixels, MAX_PIXELS * settings.chunks)
    return (
        geometry_seconds(pixels, length, settings),
        forest_seconds(pixels, settings),
        work_megabytes(pixels, length, settings),
    )
