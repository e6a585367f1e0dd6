"""Gaussian forests on DESI's grid, cut from a longer sight line, so that light crosses their ends."""

import dense
import numpy as np

from qmle import Forest

KEYS = {
    "k_bins": [0, 0.003, 0.008, 0.014, 0.021, 0.028, 0.036, 0.044],
    "z_bins": {"first": 2.5, "width": 0.8, "count": 1},
    "fiducial": {"A": 0.06, "n": -2.6, "alpha": -0.12, "B": 0, "beta": 0, "k1": 0.035},
}
"""Its fiducial is the forests' true power."""
LINE_SPREAD = np.exp(-0.5 * (np.arange(-4, 5) / 0.85) ** 2)
LINE_SPREAD /= LINE_SPREAD.sum()


def power(k):
    x = k / 0.009
    return np.pi / k * 0.06 * x ** (0.4 - 0.12 * np.log(x)) / (1 + (k / 0.035) ** 2)


def grid(pixels, start=4100.0):
    return start + 0.8 * np.arange(pixels)


def signal_covariance(wavelength):
    """By plain quadrature up to the middle pixel's Nyquist frequency, on a grid that goes on at both ends."""
    reach = len(LINE_SPREAD) // 2
    longer = grid(len(wavelength) + 2 * reach, wavelength[0] - 0.8 * reach)
    v = dense.C * np.log(longer / longer[0])
    k, w = dense.quadrature(0, np.pi / np.median(np.diff(v)), v[-1])
    modes = np.c_[np.cos(np.outer(v, k)), np.sin(np.outer(v, k))] * np.tile(np.sqrt(w * power(k) / np.pi), 2)
    seen = np.array([np.convolve(mode, LINE_SPREAD, "valid") for mode in modes.T])
    return seen.T @ seen


def forest(wavelength, delta, noise, **fields):
    return Forest(
        wavelength=wavelength,
        delta=delta,
        ivar=np.full(len(delta), noise**-2.0),
        resolution_matrix=np.tile(LINE_SPREAD, (len(delta), 1)),
        resolution_sigma=0.8 * dense.C * 0.8 / wavelength.mean(),
        **fields,
    )


def sample(count=30, noise=0.15, pixels=300, seed=0):
    """All on one grid, which makes them cheap."""
    rng, wavelength = np.random.default_rng(seed), grid(pixels)
    root = np.linalg.cholesky(signal_covariance(wavelength) + noise**2 * np.eye(pixels))
    return [
        forest(wavelength, root @ rng.normal(size=pixels), noise, id=n + 1, z_qso=2.8) for n in range(count)
    ]
