"""A Poisson bootstrap over quasars, from their saved terms. See docs/method.md, "The bootstrap"."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import factorial

import numpy as np
from scipy.linalg import blas

from qmle.inference.regularise import regularised_covariance
from qmle.inference.solve import invert_fisher
from qmle.numerics.jit import kernel
from qmle.result import BootstrapErrors, Result
from qmle.sums import ForestTerms
from qmle.units import Array

_WEIGHTS_AT_ONCE = 2**21


def with_bootstrap(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """Add the bootstrap's errors. Batches are taken one at a time, and no spectrum is read."""
    inverse, measured = invert_fisher(result.fisher, result.settings)
    inverse = inverse[measured]
    halves, (scores_by_half, leverage) = [], resampled_scores(result, batches)
    for scores in scores_by_half:
        shifts = (scores - scores.mean(axis=0)) @ inverse.T / 2
        halves.append(shifts.T @ shifts / (len(shifts) - 1))
    covariance, raw_error = np.full_like(result.covariance, np.nan), np.full(len(measured), np.nan)
    if measured.any():
        regular = regularised_covariance(halves[0], halves[1], inverse[:, measured], result.z[measured])
        # n forests scatter about their own mean by 1/n too little. Without this, one quasar has no error.
        unseen = np.sqrt(leverage[measured])
        covariance[np.ix_(measured, measured)] = regular + inverse[:, measured] * np.outer(unseen, unseen)
        raw_error[measured] = np.sqrt(np.diag(halves[0] + halves[1]))
    return replace(result, bootstrap=BootstrapErrors(covariance=covariance, raw_error=raw_error))


def resampled_scores(result: Result, batches: Iterable[ForestTerms]) -> tuple[Array, Array]:
    """Σ (w − 1)(d − b − t − 2Fθ) over two random halves of the quasars, shape (2, realisations, bins).

    A forest's 2Fθ is taken as its share of the total d − b − t. Without that term, chance changes in the
    number of forests would pass for changes in the power whenever the fiducial is off.

    Also returns the sum of those shares squared, which is one over each bin's effective number of forests.
    """
    sums, options, (nz, nk) = result.sums, result.settings.bootstrap, result.bins.shape
    response = np.einsum("mnpn->mn", sums.fisher.reshape(nz, nk, nz, nk))
    per_response = (sums.d - sums.b - sums.t).reshape(nz, nk) / np.where(response > 0, response, np.inf)
    # Terms are scaled to order one, so that single-precision products do not underflow.
    unit = np.sqrt(np.where(response > 0, response, 1))
    scores, leverage = np.zeros((2, nz, nk, options.realizations)), np.zeros((nz, nk))
    for terms in batches:
        keys = _mix(_mix(terms.ids.view(np.uint64)) + np.uint64(options.seed % 2**64))
        first_row = np.cumsum(terms.z_count) - terms.z_count
        kinds = np.stack([(keys & np.uint64(1)).astype(int), terms.z_first, terms.z_count])
        codes = np.ravel_multi_index(tuple(kinds), (2, nz, nz + 1))
        for code in np.unique(codes):
            half, first, count = np.unravel_index(code, (2, nz, nz + 1))
            forests, z = np.flatnonzero(codes == code), slice(first, first + count)
            rows = first_row[forests, None] + np.arange(count)
            centred = (terms.residual[rows] - terms.response[rows] * per_response[z]) / unit[z]
            leverage[z] += np.sum((terms.response[rows] / unit[z] ** 2) ** 2, axis=0)
            flat = centred.reshape(len(forests), -1).astype(np.float32)
            total = _weighted_sums(flat, keys[forests], options.realizations)
            scores[half, z] += total.reshape(count, nk, -1) * unit[z, :, None]
    return scores.reshape(2, nz * nk, -1).swapaxes(1, 2), leverage.ravel()


def _weighted_sums(values: Array, keys: Array, realizations: int) -> Array:
    """Σ (w − 1) × values over forests, shape (columns, realisations)."""
    width = -(-realizations // 4) * 4
    step = max(_WEIGHTS_AT_ONCE // width, 1)
    total, space = (
        np.zeros((width, values.shape[1]), np.float32, order="F"),
        np.empty((step, width), np.float32),
    )
    for start in range(0, len(keys), step):
        weights = space[: len(keys[start : start + step])]
        poisson_weights(keys[start : start + step], _poisson_table(), weights)
        total = blas.sgemm(
            1.0, weights.T, values[start : start + step].T, 1.0, total, trans_b=1, overwrite_c=1
        )
    return total[:realizations].T


@cache
def _poisson_table() -> Array:
    """w − 1 at 2¹⁶ evenly spaced quantiles of a Poisson distribution of mean 1."""
    cumulative = np.cumsum([np.exp(-1) / factorial(n) for n in range(12)])
    return (np.searchsorted(cumulative, (np.arange(2**16) + 0.5) / 2**16) - 1).astype(np.int8)


@kernel
def poisson_weights(keys: Array, table: Array, out: Array) -> None:
    """Each weight is a hash of its quasar and its realisation. So it does not depend on batches, and the
    chunks, arms and exposures of one quasar share it wherever they lie."""
    mask = np.uint64(0xFFFF)
    for forest in range(len(keys)):
        row, state = out[forest], keys[forest]
        for i in range(len(row) // 4):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = _mix(state)
            for part in range(4):
                row[np.uintp(4 * i + part)] = table[(bits >> np.uint64(16 * part)) & mask]


@kernel
def _mix(x: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
