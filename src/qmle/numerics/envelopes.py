"""Prolate spheroidal functions: the fewest smooth shapes that span a narrow band on a finite interval."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from qmle.numerics.jit import kernel
from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Envelopes:
    """A set of functions on [−1, 1]."""

    legendre: Array
    """Their Legendre coefficients, shape (rank, degree + 1)."""
    analysis: Array
    """Takes a function on an even grid across the interval to its least-squares amplitudes."""


@lru_cache(maxsize=96)
def envelopes(rank: int, accuracy: int) -> Envelopes:
    """The first `rank` prolate functions, of the widest bandwidth that so many still span well."""
    # They span a band well when there are this many more of them than it has Fourier modes.
    slack = 2.2 * np.log(rank) + 4 * (accuracy - 1)
    bandwidth = np.pi / 2 * (rank - slack)
    degrees = np.arange(int(1.6 * rank) + 16, dtype=float)
    coefficients = np.zeros((rank, len(degrees)))
    # Their differential operator is tridiagonal in normalised Legendre polynomials of one parity.
    for parity in (0, 1):
        n = degrees[parity::2]
        diagonal = n * (n + 1) + bandwidth**2 * (2 * n * (n + 1) - 1) / ((2 * n + 3) * (2 * n - 1))
        coupling = bandwidth**2 * (n + 2) * (n + 1) / ((2 * n + 3) * np.sqrt((2 * n + 1) * (2 * n + 5)))
        vectors = eigh_tridiagonal(diagonal, coupling[:-1])[1][:, : (rank + 1 - parity) // 2]
        coefficients[parity::2, parity::2] = vectors.T * np.sqrt(n + 0.5)
    grid = np.linspace(-1, 1, (2 + accuracy) * rank + 48)
    on_grid = coefficients @ legendre_table(grid, len(degrees))
    weighted = on_grid * np.r_[0.5, np.ones(len(grid) - 2), 0.5]
    analysis = np.linalg.solve(weighted @ on_grid.T, weighted)
    return Envelopes(coefficients.astype(np.float32), np.ascontiguousarray(analysis, np.float32))


@kernel
def legendre_table(x: Array, count: int) -> Array:
    """P_n(x) for n < count, shape (count, len(x)), in single precision."""
    table = np.empty((count, len(x)), np.float32)
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for n in range(count):
        rise, fall = (2 * n + 1) / (n + 1), n / (n + 1)
        for i in range(len(x)):
            table[n, i] = current[i]
            previous[i], current[i] = current[i], rise * x[i] * current[i] - fall * previous[i]
    return table
