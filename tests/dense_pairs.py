"""The cross-exposure sums pair by pair, with every matrix written out, and none of the package's numerics."""

from dataclasses import replace
from itertools import combinations

import dense
import numpy as np
from dense import LYA, C

HALF = 2
"""Of the resolution matrices' diagonals. The outermost still hold light, so margins are this wide too."""


def random_quasar(rng, count=3, *, matrix=True, grid="linear", pixels=48, start=None, id=1, sigma=None):
    """Exposures on one grid, each with its own ends, masks, noise and resolution, night and petal."""
    whole = dense.random_forest(rng, grid, pixels=pixels + 8, start=start).wavelength
    shared = rng.normal(size=len(whole)) * 0.25
    exposures = []
    for number in range(count):
        own = slice(rng.integers(5), len(whole) - rng.integers(5))
        forest = dense.random_forest(rng, pixels=len(whole[own]))
        rows = None
        if matrix:
            width = np.linspace(*rng.uniform(0.65, 0.9, 2), len(forest.ivar))[:, None]
            rows = np.exp(-0.5 * ((np.arange(-HALF, HALF + 1) - rng.uniform(-0.1, 0.1)) / width) ** 2)
            rows /= rows.sum(axis=1, keepdims=True)
        noise = rng.normal(size=len(forest.ivar)) / np.sqrt(np.maximum(forest.ivar, 0.1))
        exposures.append(
            replace(
                forest,
                wavelength=whole[own],
                delta=shared[own] + noise,
                resolution_matrix=rows,
                resolution_sigma=None if matrix else sigma or rng.uniform(35, 55),
                id=id,
                exposure=100 * id + number,
                night=20220101 + number,
                fiber=500 * number,
                petal=number,
            )
        )
    return exposures


def pixel_width(forest):
    return np.median(np.diff(C * np.log(forest.wavelength)))


def response(forest, settings):
    """The wavelengths whose light reaches the forest, and R from them to its good pixels."""
    wavelength, columns, good = forest.wavelength, forest.resolution_matrix, forest.ivar > 0
    if columns is None:
        return wavelength[good], np.eye(good.sum())
    margin = 0 if settings.resolution.fold_above_nyquist else HALF
    matrix = np.zeros((len(good), len(good) + 2 * margin))
    for row, column in np.ndindex(matrix.shape):
        if abs(offset := row - (column - margin)) <= HALF:
            matrix[row, column] = columns[np.clip(column - margin, 0, len(good) - 1), offset + HALF]
    return np.exp(np.pad(np.log(wavelength), margin, "reflect", reflect_type="odd")), matrix[good]


def between(first, second, settings, bins=None, nyquist=None):
    """Q^AB for every bin, and S^AB. With resolution matrices, s may stop at `nyquist`."""
    bins = bins or settings.bins
    (left, left_response), (right, right_response) = (response(f, settings) for f in (first, second))
    lag, z = C * np.log(left[:, None] / right), np.sqrt(left[:, None] * right) / LYA - 1

    def integral(low, high, power):
        k, w = dense.quadrature(low, high, abs(lag).max())
        for forest in (first, second):
            if forest.resolution_matrix is None:
                w = w * np.exp(-((k * forest.resolution_sigma) ** 2) / 2)
                w = w * np.sinc(k * pixel_width(forest) / 2 / np.pi)
        return (np.cos(lag[..., None] * k) * power(k)) @ w / np.pi

    edges, centres = bins.k_edges, bins.z_centres
    limit = (settings.nyquist_fraction or np.inf) * np.pi / max(pixel_width(first), pixel_width(second))
    used = np.repeat(settings.bins.k_centres < limit, bins.shape[1] // settings.bins.shape[1])
    bands = [integral(edges[n], edges[n + 1], np.ones_like) * used[n] for n in range(len(used))]
    q = np.array([np.interp(z, centres, centres == c) * band for c in centres for band in bands])
    s = np.zeros_like(lag)
    if settings.fiducial.model != "none" and nyquist is not None:
        folded = first.resolution_matrix is None or settings.resolution.fold_above_nyquist
        s = integral(
            0, dense.K_END if folded else nyquist, lambda k: dense.pd13(settings.fiducial, k, z[..., None])
        )
    return left_response @ q @ right_response.T, left_response @ s @ right_response.T


def inverse_covariance(forest, settings, theta=None):
    good = forest.ivar > 0
    q, signal = between(forest, forest, settings, nyquist=np.pi / pixel_width(forest))
    order = settings.marginalize.log_wavelength_order
    templates = np.log(forest.wavelength[good, None] / LYA) ** np.arange(0 if order is None else order + 1)
    return dense.weight(
        dense.Model(good, q, signal, np.diag(1 / forest.ivar[good]), templates), settings, theta
    )


def sums(exposures, settings, pairs=None, theta=None, fine_bins=None):
    """d, t and F of one quasar, over the given pairs or all of them. With `fine_bins`, F is the fine one."""
    weights = [inverse_covariance(forest, settings, theta) for forest in exposures]
    y = [w @ forest.delta[forest.ivar > 0] for w, forest in zip(weights, exposures, strict=True)]
    nyquist = np.pi / np.mean([pixel_width(forest) for forest in exposures])
    d = t = fisher = 0
    for a, b in pairs or combinations(range(len(exposures)), 2):
        q, signal = between(exposures[a], exposures[b], settings, nyquist=nyquist)
        other = q if fine_bins is None else between(exposures[a], exposures[b], settings, fine_bins)[0]
        weighted = weights[a] @ q @ weights[b]
        d = d + 2 * y[a] @ q @ y[b]
        t = t + 2 * np.einsum("aij,ij->a", weighted, signal)
        fisher = fisher + np.tensordot(weighted, other, ((1, 2), (1, 2)))
    return d, t, fisher
