"""C = S_fid + Σ θ Q + N, and its inverse (paper, section 3.1, step i)."""

from dataclasses import dataclass

import numpy as np

from qmle.estimator.bands import Bands
from qmle.estimator.precision import least_precision, storage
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
    precision: type
    """The least that will do for products with C⁻¹."""
    eased: bool = False
    """Whether θ had to be scaled back to keep C positive."""


def invert_covariance(
    bands: Bands, settings: Settings, theta: Array | None, watch: Stopwatch, *, keep_signal: bool = False
) -> Covariance:
    """`theta`, shape (Nz, Nk), is the last smoothed estimate. Raises LinAlgError unless C is positive."""
    geometry = bands.geometry

    def with_noise(signal: Array, kept: Array | None, *, eased: bool = False) -> Covariance:
        with watch.step("inverse"):
            variance = signal.diagonal() + geometry.weight_noise
            np.fill_diagonal(signal, variance)
            precision = least_precision(variance, geometry, settings.accuracy)
            # The sharp edges of the bands in Σ θQ spoil C's low rank.
            stored = storage(precision, geometry, compresses=theta is None)
            weights = Weights.of(signal.astype(stored, copy=False), geometry, settings.marginalize, precision)
            return Covariance(weights, kept, precision, eased)

    with watch.step("signal matrix"):
        fiducial = signal_matrix(geometry, bands.grid, settings)
    if theta is None:
        return with_noise(fiducial, kept=fiducial.copy() if keep_signal else None)

    for share in _SHARES_OF_NEGATIVE_THETA:
        with watch.step("signal matrix"):
            used_theta = np.where(theta < 0, share * theta, theta)
            signal = bands.combination(used_theta[bands.region])
            signal += fiducial
        try:
            return with_noise(signal, kept=fiducial, eased=share < 1)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance is not positive definite")
