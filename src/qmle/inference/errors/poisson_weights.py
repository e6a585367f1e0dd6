"""The bootstrap's weights. Each is a hash of its quasar, the seed and the draw, and so needs no memory."""

from functools import cache
from math import factorial

import numpy as np
from scipy.linalg import blas

from qmle.numerics.jit import kernel
from qmle.units import Array

# One hash of 64 bits gives four weights, of 16 bits each.
_BITS = 16
_WEIGHTS_A_HASH = 4
# 8 MB, which stay in the processor's cache until they are used.
_WEIGHTS_AT_ONCE = 2**21
# Larger weights are rarer than one in 2¹⁶.
_LARGEST_WEIGHT = 11


def quasar_keys(ids: Array, seed: int) -> Array:
    """64 random bits for each ID."""
    return _splitmix(_splitmix(ids.view(np.uint64)) + np.uint64(seed % 2**64))


def weighted_sums(values: Array, keys: Array, draws: int) -> Array:
    """Σ (w − 1) × values over quasars, shape (draws, columns), for `values` of shape (quasars, columns)."""
    width = draws + -draws % _WEIGHTS_A_HASH
    step = max(_WEIGHTS_AT_ONCE // width, 1)
    values = values.astype(np.float32)
    total = np.zeros((width, values.shape[1]), np.float32, order="F")
    for start in range(0, len(keys), step):
        some = slice(start, start + step)
        weights = np.empty((len(keys[some]), width), np.float32)
        fill_weights(keys[some], poisson_table(), weights)
        total = blas.sgemm(1.0, weights.T, values[some].T, beta=1.0, c=total, trans_b=1, overwrite_c=1)
    return total[:draws]


@cache
def poisson_table() -> Array:
    """w − 1 at 2¹⁶ evenly spaced quantiles of a Poisson distribution of mean 1."""
    cumulative = np.cumsum([np.exp(-1) / factorial(w) for w in range(_LARGEST_WEIGHT + 1)])
    quantiles = (np.arange(2**_BITS) + 0.5) / 2**_BITS
    return (np.searchsorted(cumulative, quantiles) - 1).astype(np.int8)


@kernel
def fill_weights(keys: Array, table: Array, out: Array) -> None:
    """Fill `out`, shape (quasars, draws), with w − 1. Each key starts a SplitMix64 sequence."""
    mask = np.uint64(2**_BITS - 1)
    for quasar in range(len(keys)):
        row = out[quasar]
        state = keys[quasar]
        for i in range(len(row) // _WEIGHTS_A_HASH):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = _mix(state)
            for part in range(_WEIGHTS_A_HASH):
                row[np.uintp(_WEIGHTS_A_HASH * i + part)] = table[(bits >> np.uint64(_BITS * part)) & mask]


def _splitmix(x: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


_mix = kernel(_splitmix)
