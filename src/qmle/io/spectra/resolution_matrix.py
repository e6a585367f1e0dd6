"""A record's resolution matrix, where the settings want one."""

import numpy as np

from qmle.errors import QmleError
from qmle.io.spectra.keywords import as_number
from qmle.io.spectra.record import Record
from qmle.settings import Settings
from qmle.units import Array

_CURE = "set `resolution: header`, or `resolution: {source: fixed, sigma: ...}`, with the Gaussian σ in km/s"


def read_matrix(record: Record, pixels: int, settings: Settings) -> Array | None:
    """Shape (pixels, diagonals)."""
    if settings.resolution.source not in ("auto", "matrix") or "resomat" not in list(record.columns):
        return None
    oversampling = as_number(record.keywords.get("OVERSAMP") or 1)
    if oversampling is None or oversampling > 1:
        raise QmleError(f"RESOMAT is oversampled (OVERSAMP), which qmle does not read; {_CURE}")
    matrix = np.array(record.columns["resomat"], dtype=float, order="C")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != pixels or matrix.shape[1] % 2 == 0:
        raise QmleError(
            f"RESOMAT has the shape {matrix.shape}, not an odd number of diagonals a pixel; {_CURE}"
        )
    return matrix
