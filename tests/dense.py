"""The paper's equations with every matrix written out, and every integral by plain quadrature.

This shares no numerics with the package, so that tests can hold the package against it.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmle import Forest

C, LYA = 299792.458, 1215.67
# Steep, so that plain quadrature can stop at K_END.
STEEP = {"model": "pd13", "A": 0.07, "n": -2.7, "alpha": -0.5, "B": 3.6, "beta": -0.2, "k1": 0.02}
K_END = 0.6


def pd13(p, k, z):
    x, growth = k / 0.009, (1 + z) / 4
    shape = x ** (3 + p.n + p.alpha * np.log(x)) / (1 + (k / p.k1) ** 2)
    return np.pi / k * p.A * shape * growth ** (p.B + p.beta * np.log(x))


def quadrature(low, high, longest_lag):
    edges = np.linspace(low, high, int((high - low) * longest_lag / 16) + 2)
    if low == 0:
        edges = np.r_[0, edges[1] * 3.0 ** np.arange(-9, 0), edges[1:]]
    x, w = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


@dataclass
class Model:
    """One forest's matrices, on its unmasked pixels."""

    good: np.ndarray
    q: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    templates: np.ndarray


def with_margins(forest):
    """With masked pixels beyond both ends, as far as the resolution's wings hold 0.1% of the light."""
    kernel, half = forest.resolution_matrix.mean(axis=0), forest.resolution_matrix.shape[1] // 2
    margin = sum(np.maximum(kernel[:half], kernel[::-1][:half])[: n + 1].sum() > 1e-3 for n in range(half))
    ln, steps = np.log(forest.wavelength), np.arange(1, margin + 1)
    return replace(
        forest,
        wavelength=np.exp(
            np.r_[ln[0] - (ln[1] - ln[0]) * steps[::-1], ln, ln[-1] + (ln[-1] - ln[-2]) * steps]
        ),
        ivar=np.pad(forest.ivar, margin),
        resolution_matrix=np.pad(forest.resolution_matrix, ((margin, margin), (0, 0)), "edge"),
    )


def model(forest, settings, bins=None):
    """For a forest that lies inside the z bins, starts and ends unmasked, and has no removed rows."""
    bins = bins or settings.bins
    own_good, width = forest.ivar > 0, np.median(np.diff(C * np.log(forest.wavelength)))
    if forest.resolution_matrix is not None and not settings.resolution.fold_above_nyquist:
        forest = with_margins(forest)
    v, good, size = C * np.log(forest.wavelength / LYA), forest.ivar > 0, len(forest.ivar)
    i, j = np.triu_indices(size)
    lag, z = v[j] - v[i], np.sqrt(forest.wavelength[i] * forest.wavelength[j]) / LYA - 1
    response = np.eye(size)
    if forest.resolution_matrix is not None:
        half = forest.resolution_matrix.shape[1] // 2
        for column, row in np.ndindex(size, size):
            inside = abs(row - column) <= half
            response[row, column] = forest.resolution_matrix[column, row - column + half] if inside else 0

    def integral(low, high, power):
        k, w = quadrature(low, high, lag.max())
        if forest.resolution_matrix is None:
            w = w * np.exp(-((k * forest.resolution_sigma) ** 2)) * np.sinc(k * width / 2 / np.pi) ** 2
        return (np.cos(np.outer(lag, k)) * power(k)) @ w / np.pi

    def observed(pairs):
        matrix = np.zeros((size, size))
        matrix[i, j] = matrix[j, i] = pairs
        return response[good] @ matrix @ response[good].T

    edges, centres = bins.k_edges, bins.z_centres
    used = bins.k_centres < (settings.nyquist_fraction or np.inf) * np.pi / width
    bands = [integral(edges[n], edges[n + 1], np.ones_like) * used[n] for n in range(len(used))]
    q = np.array([observed(np.interp(z, centres, centres == c) * band) for c in centres for band in bands])
    folded = forest.resolution_matrix is None or settings.resolution.fold_above_nyquist
    signal = np.zeros(len(lag))
    if settings.fiducial.model != "none":
        signal = integral(
            0, K_END if folded else np.pi / width, lambda k: pd13(settings.fiducial, k, z[:, None])
        )
    order = settings.marginalize.log_wavelength_order
    templates = (v[good, None] / C) ** np.arange(0 if order is None else order + 1)
    in_wavelength = np.arange(1, (settings.marginalize.wavelength_order or 0) + 1)
    templates = np.c_[templates, (forest.wavelength[good, None] / LYA) ** in_wavelength]
    return Model(own_good, q, observed(signal), np.diag(1 / forest.ivar[good]), templates)


def weight(m, settings, theta=None):
    covariance = m.signal + m.noise + (0 if theta is None else np.tensordot(theta.ravel(), m.q, 1))
    if settings.marginalize.variance is not None:
        return np.linalg.inv(covariance + settings.marginalize.variance * m.templates @ m.templates.T)
    allowed = np.linalg.qr(m.templates, mode="complete")[0][:, m.templates.shape[1] :]
    return allowed @ np.linalg.inv(allowed.T @ covariance @ allowed) @ allowed.T


def sums(m, w, delta):
    """d, b, t and F."""
    y, wqw = w @ delta[m.good], w @ m.q @ w
    b, t = (np.einsum("aij,ij->a", wqw, matrix) for matrix in (m.noise, m.signal))
    return m.q @ y @ y, b, t, np.tensordot(wqw, m.q, ((1, 2), (1, 2))) / 2


def fisher_error(found, expected, shape):
    """The worst error over √(F_aa F_bb), each diagonal counted as at least 1% of the largest in its band."""
    diagonal = np.diag(expected).reshape(shape)
    scale = np.sqrt(np.maximum(diagonal, 0.01 * diagonal.max(axis=0))).ravel()
    scale[scale == 0] = 1e-30
    return abs((found - expected) / scale / scale[:, None]).max()


def random_forest(rng, grid="linear", *, matrix=False, pixels=70, start=None, **fields):
    """Uneven noise, a gap and scattered masks, and a lopsided resolution that drifts."""
    start = start or rng.uniform(3900, 3960)
    steps = np.arange(pixels) + (rng.uniform(-0.3, 0.3, pixels) if grid == "irregular" else 0)
    wavelength = start + 0.8 * steps if grid == "linear" else start * np.exp(steps * 60 / C)
    ivar = np.exp(rng.normal(rng.uniform(0, 4), 0.6, pixels))
    gap = rng.integers(5, pixels - 15)
    ivar[gap : gap + rng.integers(1, 8)] = 0
    ivar[rng.integers(1, pixels - 1, 3)] = 0
    rows = None
    if matrix:
        sigma = np.linspace(*rng.uniform(0.55, 0.9, 2), pixels)[:, None]
        rows = np.exp(-0.5 * ((np.arange(-3, 4) - rng.uniform(-0.2, 0.2)) / sigma) ** 2)
        rows /= rows.sum(axis=1, keepdims=True)
    delta = rng.normal(size=pixels) * np.sqrt(0.05 + 1 / np.maximum(ivar, 0.1))
    sigma = None if matrix else rng.uniform(25, 70)
    return Forest(
        wavelength=wavelength,
        delta=delta,
        ivar=ivar,
        resolution_sigma=sigma,
        resolution_matrix=rows,
        **fields,
    )


SMALL = {
    "k_bins": {"edges": [0, 0.003, 0.006, 0.01, 0.018, 0.03, 0.042, 0.06]},
    "z_bins": {"first": 2.22, "width": 0.04, "count": 4},
    "fiducial": STEEP,
    "min_pixels": 20,
}
"""Settings that suit `random_forest`: it spans two or three z bins, and skips the last band."""
