"""C = S_fid + Σ θ Q + N, and its inverse (paper, section 3.1, step i)."""

from dataclasses import dataclass

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.signal import signal_matrix
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weights import Weights
from qmle.settings import Settings
from qmle.units import Array

# A flat negative θ under a steep fiducial can leave negative power in part of a band. C only weights
# the data, so the estimate stays unbiased when less of that θ is used. These are tried in turn.
_SHARES_OF_NEGATIVE_THETA = (1.0, 0.5, 0.0)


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

    def weights_of(signal: Array) -> Weights:
        with watch.step("inverse"):
            np.fill_diagonal(signal, signal.diagonal() + geometry.weight_noise)
            return Weights.of(signal, geometry, settings.marginalize)

    with watch.step("signal matrix"):
        fiducial = signal_matrix(geometry, bands.grid, settings)
    if theta is None and keep_signal:
        return Covariance(weights_of(fiducial.copy()), fiducial)
    if theta is None:
        return Covariance(weights_of(fiducial), None)

    for share in _SHARES_OF_NEGATIVE_THETA:
        with watch.step("signal matrix"):
            eased = np.where(theta < 0, share * theta, theta)
            matrix = bands.combination(eased[bands.region])
            matrix += fiducial
        try:
            return Covariance(weights_of(matrix), fiducial, eased=share < 1)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance is not positive definite")
