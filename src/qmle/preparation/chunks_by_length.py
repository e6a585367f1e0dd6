"""Chunks of at most a given length, for samples whose forests differ in length."""

import numpy as np

from qmle.units import Array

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
