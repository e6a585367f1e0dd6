"""Envelopes: the fewest smooth shapes that span a narrow band on a finite interval, and fits with them.

A function whose wavenumbers lie within Δk has Δk L / 2π Fourier *modes* on an interval of length L. That many
prolate spheroidal functions, and a few *spare* ones, span all such functions. The *envelopes* are
combinations of those, and their number is the *rank*.
See docs/explanation/fast-algorithm.md, "The Fisher matrix".
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from qmle.numerics.jit import ZERO, kernel
from qmle.numerics.small_matrices import multiply
from qmle.units import Array

SPARE_ENVELOPES = 12
"""The fewest envelopes beyond one per Fourier mode. They follow the corners of up to five z kernels."""
SPARE_PER_ACCURACY_STEP = 8
"""Each step of `accuracy` above 1 adds this many spare envelopes."""
MOST_Z_KERNELS = 5
"""The fit's grid is refined for up to this many z kernels. More bring more envelopes, which refine it."""

# A set spans a band well when it has this many times ln(rank) more functions than the band has modes.
_SLACK_PER_LOG_RANK = 2.2
_SLACK_PER_ACCURACY_STEP = 4
# The Legendre series of n prolate functions have converged by the degree 1.6 n + 16.
_DEGREES_PER_FUNCTION = 1.6
_MORE_DEGREES = 16
# The even grid of the fit has 1 + accuracy points per function, and this many more per z kernel. Like the
# rank, its size is then a multiple of the processor's vectors.
_POINTS_PER_Z_KERNEL = 8
_FEWEST_Z_KERNELS = 3


@dataclass(frozen=True, eq=False)
class Envelopes:
    """A set of envelopes on [−1, 1], the most important first."""

    legendre: Array
    """Their Legendre coefficients, shape (rank, degrees)."""
    analysis: Array
    """The matrix that takes a function on an even grid to its fitted amplitudes, shape (rank, points)."""


@lru_cache(maxsize=192)
def envelopes(
    rank: int, accuracy: int, z_kernels: int = MOST_Z_KERNELS, spare: int = SPARE_ENVELOPES
) -> Envelopes:
    """A set of `rank` envelopes, with a grid for fits that is fine enough for so many `z_kernels`.

    They span the first `rank` prolate functions of the widest band that so many still span well. They are
    ordered for a band of `rank` − `spare` modes.
    """
    slack = _SLACK_PER_LOG_RANK * np.log(rank) + _SLACK_PER_ACCURACY_STEP * (accuracy - 1)
    wide = _prolate_functions(rank, modes=rank - slack)
    # Rotate the set towards the functions of the band itself, so that the leading ones alone nearly span it.
    # One mode fewer makes them follow the interval's ends, where C⁻¹ couples distant bands.
    narrow = _prolate_functions(rank, modes=rank - spare - 1)
    rotation, _ = np.linalg.qr(wide @ narrow.T)
    degrees = wide.shape[1]
    coefficients = rotation.T @ wide * np.sqrt(np.arange(degrees) + 0.5)

    points = (1 + accuracy) * rank + _POINTS_PER_Z_KERNEL * max(z_kernels, _FEWEST_Z_KERNELS)
    grid = np.linspace(-1, 1, points)
    on_grid = coefficients @ legendre_table(grid, degrees)
    # A piece ends abruptly, so C⁻¹ sees its ends at every k. They get more than the trapezoid rule's half.
    end_weight = (1 + accuracy) / 2
    weighted = on_grid * np.r_[end_weight, np.ones(len(grid) - 2), end_weight]
    analysis = np.linalg.solve(weighted @ on_grid.T, weighted)
    return Envelopes(coefficients.astype(np.float32), np.ascontiguousarray(analysis, np.float32))


def legendre_table(x: Array, count: int) -> Array:
    """The Legendre polynomials P_n(x) for n < count, shape (count, len(x)), in single precision."""
    table = np.empty((count, len(x)), np.float32)
    _fill_legendre(x, np.zeros(len(x)), np.ones(len(x)), table)
    return table


def fit_cores(
    terms: Array, phase_steps: Array, kernels: Array, analysis: Array, cores: Array, compact: Array
) -> None:
    """Fit H(i, j) = I(i + j) h(i − j) on an even grid with envelopes, for each band's h and each z kernel I.

    h(lag) = Σ_node terms × exp(i × lag × phase_steps), where both arrays have the shape (bands, nodes).
    `kernels` holds each I, shape (kernels, 2·points − 1), and `analysis` has the shape (rank, points).
    The fits go to `compact`, shape (bands × kernels, rank, rank), and to `cores`, whose side is twice that.
    `block_traces.py` defines these two forms.

    Re h is even and Im h is odd, so the one real function Re h + Im h carries both. They are separated again
    as the symmetric and the antisymmetric part of its fit.
    """
    points = analysis.shape[1]
    transforms = np.empty((len(terms), 2 * points - 1), np.float32)
    _fill_transforms(terms.astype(complex), np.exp(1j * phase_steps), transforms)
    sampled = np.empty((points, points), np.float32)
    _fit(transforms, kernels, analysis, analysis.T.copy(), sampled, np.empty_like(analysis), compact)
    _expand(compact, cores)


def _prolate_functions(count: int, modes: float) -> Array:
    """The first `count` prolate functions of a band that has so many `modes`, shape (count, degrees).

    Each row holds the coefficients of one function in normalised Legendre polynomials.
    """
    bandwidth = np.pi / 2 * modes
    degrees = np.arange(int(_DEGREES_PER_FUNCTION * count) + _MORE_DEGREES, dtype=float)
    coefficients = np.zeros((count, len(degrees)))
    # Their differential operator is tridiagonal in the polynomials of one parity.
    for parity in (0, 1):
        n = degrees[parity::2]
        diagonal = n * (n + 1) + bandwidth**2 * (2 * n * (n + 1) - 1) / ((2 * n + 3) * (2 * n - 1))
        coupling = bandwidth**2 * (n + 2) * (n + 1) / ((2 * n + 3) * np.sqrt((2 * n + 1) * (2 * n + 5)))
        _, vectors = eigh_tridiagonal(diagonal, coupling[:-1])
        coefficients[parity::2, parity::2] = vectors.T[: (count + 1 - parity) // 2]
    return coefficients


@kernel
def _fill_legendre(x: Array, previous: Array, current: Array, table: Array) -> None:
    """Fill the table by Bonnet's recursion. `previous` and `current` begin as zeros and ones."""
    for n in range(len(table)):
        rise = (2 * n + 1) / (n + 1)
        fall = n / (n + 1)
        for i in range(len(x)):
            table[n, i] = current[i]
            previous[i], current[i] = current[i], rise * x[i] * current[i] - fall * previous[i]


@kernel
def _fill_transforms(terms: Array, turns: Array, out: Array) -> None:
    """Write Re h + Im h of each band to `out`, from the longest lag down to its negative."""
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
    """Sample each H on the grid, and write its fit analysis @ H @ analysis.T to `out`."""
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
    """Write the real form of each compact core to `cores`."""
    for core in range(len(compact)):
        for p in range(compact.shape[1]):
            for q in range(compact.shape[1]):
                x = (compact[core, p, q] + compact[core, q, p]) * np.float32(0.5)
                y = compact[core, p, q] - x
                cores[core, 2 * p, 2 * q] = x
                cores[core, 2 * p, 2 * q + 1] = y
                cores[core, 2 * p + 1, 2 * q] = -y
                cores[core, 2 * p + 1, 2 * q + 1] = x
