"""Cutting a forest into chunks of equal length in velocity.

`equal_cuts` places the cuts. The settings `chunks` and `chunk_length` differ only in how many chunks they
ask for, and in what they do about a chunk with too few pixels.
"""

import numpy as np

from qmle.preparation import as_lyspeq
from qmle.settings import Settings
from qmle.units import Array, velocity

# This keeps rounding from moving a pixel that lies on a cut to the other side, and from splitting a forest
# that has exactly the allowed length.
_NUDGE_KMS = 0.2


def chunk_pixels(wavelength: Array, good: Array, settings: Settings) -> list[Array]:
    """The indices of the good pixels in each chunk of a forest, from blue to red."""
    if settings.as_lyspeq.max_forest_length is not None:
        return as_lyspeq.split_by_length(velocity(wavelength), good, settings)
    pixels = np.flatnonzero(good)
    v = velocity(wavelength[pixels])
    if settings.chunk_length is not None:
        return chunks_by_length(v, pixels, settings.chunk_length, settings.min_pixels)
    return chunks_by_count(v, pixels, settings.chunks, settings.min_pixels)


def common_cuts(wavelength: Array, good_pixels: list[Array], settings: Settings) -> list[int]:
    """The pixels at which each chunk but the first begins, for exposures that must be cut alike.

    `good_pixels` holds, for each exposure, the indices of its good pixels in the common grid `wavelength`.
    A chunk that would leave an exposure with under `min_pixels` joins its neighbour, so no pixel is lost.
    """
    good_anywhere = np.bincount(np.concatenate(good_pixels), minlength=len(wavelength)) > 0
    chunks = chunk_pixels(wavelength, good_anywhere, settings)
    cuts = [chunk[0] for chunk in chunks[1:]]
    for pixels in good_pixels:
        cuts = _cuts_that_leave_enough(cuts, pixels, settings.min_pixels)
    return cuts


def equal_cuts(v: Array, count: int) -> Array:
    """The `count` − 1 indices that cut the increasing velocities `v` into stretches of equal length.

    Each is the first index of a stretch. An index is repeated where a mask covers a whole stretch.
    """
    boundaries = np.linspace(v[0], v[-1], count + 1)[1:-1] + _NUDGE_KMS
    return np.searchsorted(v, boundaries)


def chunks_by_count(v: Array, pixels: Array, most_chunks: int, min_pixels: int) -> list[Array]:
    """Split `pixels`, at the velocities `v`, into the most equal stretches that each have `min_pixels`."""
    for count in range(min(most_chunks, len(pixels) // min_pixels), 1, -1):
        chunks = np.split(pixels, equal_cuts(v, count))
        if min(map(len, chunks)) >= min_pixels:
            return chunks
    return [pixels]


def chunks_by_length(v: Array, pixels: Array, length: float, min_pixels: int) -> list[Array]:
    """Split `pixels`, at the velocities `v`, into the fewest equal stretches of at most `length` km/s.

    A stretch that masks leave with fewer than `min_pixels` joins its nearer neighbour.
    """
    count = int(np.ceil((v[-1] - v[0] - _NUDGE_KMS) / length))
    count = max(1, min(count, len(pixels) // min_pixels))
    edges = np.unique([0, *equal_cuts(v, count), len(v)]).tolist()
    while len(edges) > 2 and np.diff(edges).min() < min_pixels:
        smallest = int(np.argmin(np.diff(edges)))
        its_cuts = [edge for edge in edges[smallest : smallest + 2] if 0 < edge < len(v)]
        at_narrowest_gap = min(its_cuts, key=lambda cut: v[cut] - v[cut - 1])
        edges.remove(at_narrowest_gap)
    return np.split(pixels, edges[1:-1])


def _cuts_that_leave_enough(cuts: list[int], pixels: Array, min_pixels: int) -> list[int]:
    """Those of `cuts` with which every chunk holds either none of the `pixels`, or at least `min_pixels`."""
    kept = []
    before_last_kept = 0
    for cut, before in zip(cuts, pixels.searchsorted(cuts).tolist(), strict=True):
        in_chunk = before - before_last_kept
        after = len(pixels) - before
        if not (0 < in_chunk < min_pixels or 0 < after < min_pixels):
            kept.append(cut)
            before_last_kept = before
    return kept
