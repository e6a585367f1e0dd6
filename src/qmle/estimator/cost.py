"""What the estimator will cost, for balancing batches. Operation counts are those of docs/method.md."""

import numpy as np

from qmle.settings import Settings
from qmle.units import C_KMS

# Only ratios matter for balance. These suit one core that multiplies matrices at 50 GFLOP/s.
_FLOPS = 35e9
_SECONDS_A_PAIR = 4e-8
_SECONDS_A_PIECE = 4e-3


def geometry_seconds(pixels: int, length: float, settings: Settings) -> float:
    """The part that forests of one geometry share. `length` is in km/s."""
    bins = settings.bins
    n, length = pixels / settings.chunks, length / settings.chunks
    bands = int(np.searchsorted(bins.k_centres, (settings.nyquist_fraction or np.inf) * np.pi * n / length))
    z_bins = min(3.5 * length / C_KMS / bins.z_width + 2, bins.shape[0])
    seconds = _SECONDS_A_PIECE + _SECONDS_A_PAIR * n**2 / 2
    if settings.fisher == "exact":
        count = bands * z_bins
        return settings.chunks * (count * (seconds + 4 * n**3 / _FLOPS) + 4 * (count * n) ** 2 / _FLOPS)
    columns = bins.k_edges[bands] * length / np.pi + 26 * min(bands, 10 + bands / 10)
    single = n**2 * columns
    if settings.fisher == "fast":
        single += n * columns**2 + 2 * z_bins * 60 * max(bands / 17, 2) * columns**2
    return settings.chunks * (seconds + (2 * n**3 + single / 2) / _FLOPS)


def forest_seconds(pixels: int, settings: Settings) -> float:
    """The part that each forest adds."""
    return (3 if settings.bootstrap.realizations else 1.5) * pixels**2 / settings.chunks / _FLOPS
