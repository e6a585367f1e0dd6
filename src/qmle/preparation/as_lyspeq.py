"""lyspeq 6.1.0's own ways to mask, weight, split and cut forests. See docs/other-tools.md."""

import numpy as np

from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.units import Array, redshift, velocity

# lyspeq 6.1.0: how many σ it allows, and the optical depth τ₀ (1 + z)^γ that bounds δ from above.
_LYSPEQ_SIGMAS = 5
_LYSPEQ_TAU_0 = 1.663e-3
_LYSPEQ_GAMMA = 4.107
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826


def is_ordinary_to_lyspeq(stack: ForestStack) -> Array:
    """δ is within 5σ of the range from −1 to 1 / F̄.

    σ is the largest of 1, the pixel's noise, and the forest's own robust scatter.
    """
    good = stack.ivar > 0
    delta = stack.deltas[0, good]
    deviation = np.median(abs(delta - np.median(delta)))
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * (1 + len(delta) ** -0.5) * deviation
    margin = _LYSPEQ_SIGMAS * np.maximum(stack.ivar[good] ** -0.5, max(scatter, 1))
    with np.errstate(over="ignore"):
        highest = np.exp(_LYSPEQ_TAU_0 * (1 + redshift(stack.wavelength[good])) ** _LYSPEQ_GAMMA)
    ordinary = np.ones(len(good), bool)
    ordinary[good] = (delta >= -1 - margin) & (delta <= highest + margin)
    return ordinary


# MERGED: Chunks as lyspeq 6.1.0 makes and cuts them, for `as_lyspeq`.

# A chunk must have this share of the longest allowed length ...
_SHORTEST_SHARE = 0.45
# ... and more pixels than any estimate can do without.
_FEWEST_PIXELS = 4


def split_by_length(v: Array, good: Array, settings: Settings) -> list[Array]:
    """The good pixels in the fewest equal chunks that are no longer than `max_forest_length` / `chunks`.

    `v` holds the velocities of the full grid. With `chunks: 1` a forest stays whole, however long.
    """
    pixels = np.flatnonzero(good)
    if settings.chunks == 1:
        return [pixels]
    span = v[pixels[-1]] - v[pixels[0]]
    count = 1 + int(span / _longest(settings))
    starts = [pixels[0]]
    while len(starts) < count and starts[-1] < len(v):
        # Each chunk is measured from its own first pixel, masked or not.
        starts.append(np.searchsorted(v, v[starts[-1]] + span / count, "right"))
    return [chunk for chunk in np.split(pixels, np.searchsorted(pixels, starts[1:])) if len(chunk)]


def _is_worth_keeping(v: Array, settings: Settings) -> bool:
    """Whether a chunk, whose good pixels have the velocities `v`, is long and dense enough."""
    if settings.as_lyspeq.max_forest_length is not None and len(v) < _FEWEST_PIXELS:
        return False
    length = v[-1] - v[0]
    is_long = length >= _SHORTEST_SHARE * _longest(settings)
    return bool(is_long and length / len(v) <= (settings.as_lyspeq.max_pixel_spacing or np.inf))


def kept_chunks(v: Array, chunks: list[Array], settings: Settings, tally: Tally, forests: int) -> list[Array]:
    """A forest that loses some of its chunks is noted. One that loses all is for the caller to count."""
    kept = [chunk for chunk in chunks if _is_worth_keeping(v[chunk], settings)]
    if 0 < len(kept) < len(chunks):
        tally.add(findings.CHUNKS_LEFT_OUT, forests * (len(chunks) - len(kept)))
    return kept


def without_poor_chunks(stack: ForestStack, good: Array, settings: Settings, tally: Tally) -> Array:
    """For an exposure, which is split later, with its partners: `good` within its own kept chunks."""
    ways = settings.as_lyspeq
    if ways.max_forest_length is None and ways.max_pixel_spacing is None:
        return good
    v = velocity(stack.wavelength)
    chunks = split_by_length(v, good, settings) if ways.max_forest_length else [np.flatnonzero(good)]
    kept = kept_chunks(v, chunks, settings, tally, len(stack))
    if not kept:
        raise Unusable(findings.NO_CHUNK_LEFT)
    return np.isin(np.arange(len(good)), np.concatenate(kept))


def _longest(settings: Settings) -> float:
    return (settings.as_lyspeq.max_forest_length or 0) / settings.chunks
