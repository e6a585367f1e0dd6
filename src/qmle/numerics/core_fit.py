"""Fitting H(i, j) = I(i + j) h(i − j) on an even grid with envelopes, for a Fourier transform h.

Re h is even and Im h is odd. So one real function, Re h + Im h, carries both. They are parted again as the
symmetric and antisymmetric halves of its fit.
"""

import numpy as np

from qmle.numerics.jit import ZERO, kernel
from qmle.numerics.small_products import multiply
from qmle.units import Array


def fit_cores(
    terms: Array, phase_steps: Array, kernels: Array, analysis: Array, cores: Array, compact: Array
) -> None:
    """h(lag) = Σ_node terms × exp(i × lag × phase_steps), where both have the shape (bands, nodes).

    `kernels` holds each I, shape (kernels, 2·points − 1), and `analysis` has the shape (rank, points).
    The fits go to `compact`, shape (bands × kernels, rank, rank), and to `cores`, whose side is twice that.
    `block_traces` describes the two forms.
    """
    points = analysis.shape[1]
    transforms = np.empty((len(terms), 2 * points - 1), np.float32)
    _fill_transforms(terms.astype(complex), np.exp(1j * phase_steps), transforms)
    sampled = np.empty((points, points), np.float32)
    _fit(transforms, kernels, analysis, analysis.T.copy(), sampled, np.empty_like(analysis), compact)
    _expand(compact, cores)


@kernel
def _fill_transforms(terms: Array, turns: Array, out: Array) -> None:
    """Re h + Im h for each band, from the longest lag down to its negative."""
    longest = out.shape[1] // 2
    for band in range(len(terms)):
        for lag in range(longest + 1):
            total = 0j
            for node in range(terms.shape[1]):
                total += terms[band, node]
                terms[band, node] *= turns[band, node]
            out[band, longest - lag] = total.real + total.imag
            out[band, longest + lag] = total.real - total.imag


@kernel
def _fit(
    transforms: Array,
    kernels: Array,
    analysis: Array,
    transposed: Array,
    sampled: Array,
    half_fitted: Array,
    out: Array,
) -> None:
    """analysis @ sampled @ analysis.T for each H."""
    rank, points = analysis.shape
    for band in range(len(transforms)):
        for m in range(len(kernels)):
            for i in range(points):
                for j in range(points):
                    lag = np.uintp(points - 1 - i + j)
                    sampled[i, j] = kernels[m, np.uintp(i + j)] * transforms[band, lag]
            half = (half_fitted, ZERO, points)
            fitted = (out, (band * len(kernels) + m) * rank**2, rank)
            multiply((analysis, ZERO, points), (sampled, ZERO, points), half, rank, points, points)
            multiply(half, (transposed, ZERO, rank), fitted, rank, points, rank)


@kernel
def _expand(compact: Array, cores: Array) -> None:
    for core in range(len(compact)):
        for p in range(compact.shape[1]):
            for q in range(compact.shape[1]):
                x = (compact[core, p, q] + compact[core, q, p]) * np.float32(0.5)
                y = compact[core, p, q] - x
                cores[core, 2 * p, 2 * q] = x
                cores[core, 2 * p, 2 * q + 1] = y
                cores[core, 2 * p + 1, 2 * q] = -y
                cores[core, 2 * p + 1, 2 * q + 1] = x
