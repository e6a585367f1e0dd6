"""C = S_fid + Σ θ Q + N, and its inverse (paper, section 3.1, step i)."""

from dataclasses import dataclass

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.signal import signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weights import Weights
from qmle.settings import Settings
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    weights: Weights
    signal: Array | None
    """The upper triangle of S_fid. None where C holds no other signal, so that t follows from C⁻¹."""
    eased: bool = False
    """Whether θ had to be scaled back to keep C positive."""


def invert_covariance(
    bands: Bands, settings: Settings, theta: Array | None, watch: Stopwatch, *, keep_signal: bool = False
) -> Covariance:
    """`theta`, shape (Nz, Nk), is the last smoothed estimate. Raises LinAlgError unless C is positive."""
    geometry = bands.geometry

    def weights_of(matrix: Array) -> Weights:
        with watch.step("inverse", double=len(matrix) ** 3):
            diagonal = np.einsum("ii->i", matrix)
            diagonal += geometry.weight_noise
            return Weights.of(matrix, geometry, settings.marginalize)

    with watch.step("signal matrix"):
        signal = signal_matrix(geometry, bands.grid, settings)
    if theta is None:
        return (
            Covariance(weights_of(signal.copy()), signal)
            if keep_signal
            else Covariance(weights_of(signal), None)
        )

    # A flat negative θ under a steep fiducial can leave negative power in part of a band. C only weights
    # the data, so the estimate stays unbiased when less of that θ is used.
    for share in (1.0, 0.5, 0.0):
        with watch.step("signal matrix"):
            matrix = bands.combination(np.where(theta < 0, share * theta, theta)[bands.region])
            matrix += signal
        try:
            return Covariance(weights_of(matrix), signal, eased=share < 1)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance is not positive definite")
