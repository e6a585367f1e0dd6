"""Cutting a forest into chunks of equal length in velocity."""

import numpy as np

from qmle.preparation.as_lyspeq import split_by_length
from qmle.settings import Settings
from qmle.units import Array, velocity

# This keeps a pixel that lies on the boundary of two chunks from changing sides with rounding.
_NUDGE_KMS = 0.2


def chunk_pixels(wavelength: Array, good: Array, settings: Settings) -> list[Array]:
    """The good pixels in as many pieces of equal length in v, up to `chunks`, as have `min_pixels`."""
    if settings.as_lyspeq.max_forest_length is not None:
        return split_by_length(velocity(wavelength), good, settings)
    pixels = np.flatnonzero(good)
    kept = velocity(wavelength[pixels])
    if settings.chunk_length is not None:
        return chunks_by_length(kept, pixels, settings.chunk_length, settings.min_pixels)
    for count in range(min(settings.chunks, len(pixels) // settings.min_pixels), 1, -1):
        boundaries = np.linspace(kept[0], kept[-1], count + 1)[1:-1] + _NUDGE_KMS
        chunks = np.split(pixels, np.searchsorted(kept, boundaries))
        if min(map(len, chunks)) >= settings.min_pixels:
            return chunks
    return [pixels]


# MERGED: Chunks of at most a given length, for samples whose forests differ in length.

# In km/s. It keeps a pixel on a boundary, or a forest of just the length, from changing with rounding.
_NUDGE = 0.2


def chunks_by_length(v: Array, pixels: Array, length: float, min_pixels: int) -> list[Array]:
    """`pixels`, at velocities `v`, in the fewest equal stretches of at most `length` km/s.

    A stretch that masks leave with fewer than `min_pixels` joins its nearer neighbour.
    """
    count = int(np.ceil((v[-1] - v[0] - _NUDGE) / length))
    count = max(1, min(count, len(pixels) // min_pixels))
    boundaries = np.linspace(v[0], v[-1], count + 1)[1:-1] + _NUDGE
    edges = np.unique([0, *np.searchsorted(v, boundaries), len(v)]).tolist()
    while len(edges) > 2 and np.diff(edges).min() < min_pixels:
        smallest = int(np.argmin(np.diff(edges)))
        inner_edges = [edge for edge in edges[smallest : smallest + 2] if 0 < edge < len(v)]
        edges.remove(min(inner_edges, key=lambda edge: v[edge] - v[edge - 1]))
    return np.split(pixels, edges[1:-1])
