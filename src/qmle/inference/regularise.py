"""Taking the noise out of a bootstrap covariance. See docs/method.md, "The bootstrap"."""

import numpy as np

from qmle.units import Array

# No combination of bins gets less than this share of its Gaussian variance.
LEAST_VARIANCE = 0.25


def regularised_covariance(first: Array, second: Array, gaussian: Array, z: Array) -> Array:
    """A positive definite estimate of `first + second`, the covariances of two halves of the quasars.

    In the basis where the Gaussian covariance F⁻¹ is the identity, what is off the diagonal is either
    real, and then the same in both halves, or noise. Elements are kept in proportion to the real part
    among those at the same distance in z.
    """
    scale = np.sqrt(np.diag(gaussian))
    values, vectors = np.linalg.eigh(gaussian / scale / scale[:, None])
    root = np.sqrt(np.maximum(values, 1e-12))
    whiten, colour = (vectors / root) @ vectors.T / scale, scale[:, None] * ((vectors * root) @ vectors.T)
    one, other = whiten @ first @ whiten.T, whiten @ second @ whiten.T
    total = one + other

    z_index = np.unique(z, return_inverse=True)[1]
    kind = abs(z_index[:, None] - z_index) + 1 - np.eye(len(z), dtype=int)
    real, found = (np.bincount(kind.ravel(), x.ravel()) for x in (4 * one * other, total**2))
    kept = np.clip(real / np.where(found > 0, found, 1), 0, 1)
    kept[0] = 1

    values, vectors = np.linalg.eigh(total * kept[kind])
    factor = colour @ (vectors * np.sqrt(np.maximum(values, LEAST_VARIANCE)))
    return factor @ factor.T
