"""A Poisson bootstrap over quasars, from their saved terms. See docs/method.md, "The bootstrap"."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import factorial

import numpy as np
from scipy.linalg import blas

from qmle.inference.covariance.quasar_terms import whole_quasars
from qmle.inference.covariance.regularise import Reference, regularised_covariance
from qmle.inference.solve import invert_fisher
from qmle.numerics.jit import kernel
from qmle.records.sums import ForestTerms
from qmle.result import BootstrapErrors, Result
from qmle.settings.estimation import DEFAULT_REALIZATIONS, MOST_DRAWS, Bootstrap, Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# MERGED: A Poisson bootstrap over quasars, from their saved terms. See docs/method.md, "The bootstrap".
# MERGED: A realisation gives each quasar a weight w of mean 1 and variance 1, and moves the band powers by
# MERGED:     Δθ = ½ F⁻¹ Σ (w − 1) c,    where c = d − b − t − 2 F θ is that quasar's own term.

# n quasars give an error to 1 / √(2n) at best. Below this many that is over 16%, and often far more.
FEW_QUASARS = 20


@dataclass(frozen=True, eq=False)
class _CentredTerms:
    """c of some quasars, shape (quasars, the bins in `bins`)."""

    ids: Array
    bins: slice
    values: Array


class _Sample:
    """A result's quasars. One walk through `terms` also counts them."""

    def __init__(self, result: Result, batches: Iterable[ForestTerms]) -> None:
        self.result = result
        self.batches = batches
        self.inverse, self.measured = invert_fisher(result.fisher, result.settings)
        self.quasars = 0
        self.squared_shares = np.zeros(result.bins.size)
        nz, nk = result.bins.shape
        response = np.einsum("mnpn->mn", result.fisher.reshape(nz, nk, nz, nk)).ravel()
        self.response = np.where(response > 0, response, np.inf)
        # c is kept in this unit, in which it is of order one, so that single precision does not underflow.
        self.unit = np.sqrt(np.where(response > 0, response, 1))

    def terms(self) -> Iterator[_CentredTerms]:
        """A quasar's 2Fθ is taken as its share of the total d − b − t.

        Without it, chance changes in the number of quasars would pass for changes in the power
        whenever the fiducial is off.
        """
        sums, bands = self.result.sums, self.result.bins.shape[1]
        total = sums.d - sums.b - sums.t
        for group in whole_quasars(self.batches):
            count = len(group.ids)
            bins = slice(group.z_bins.start * bands, group.z_bins.stop * bands)
            share = group.response.reshape(count, -1) / self.response[bins]
            centred = group.residual.reshape(count, -1) - share * total[bins]
            self.quasars += count
            self.squared_shares[bins] += np.sum(share**2, axis=0)
            yield _CentredTerms(group.ids, bins, centred / self.unit[bins])

    @property
    def to_power(self) -> Array:
        """½ F⁻¹, for terms in their own unit. Rows of bins that have no power are zero."""
        return self.measured[:, None] * self.inverse * self.unit / 2

    def reference(self, kept: Array) -> Reference:
        """For the bins in `kept`, once the quasars are counted."""
        result = self.result
        power = result.p_fid
        if not (power > 0).all():
            power = fiducial_power(Fiducial(), result.bins.k_centres, result.bins.z_centres).ravel()
        return Reference(
            gaussian=self.inverse[np.ix_(kept, kept)],
            k=result.k[kept],
            z=result.z[kept],
            power=power[kept],
            noise_power=(self.inverse @ result.sums.b / 2)[kept],
            quasars=1 / np.clip(self.squared_shares[kept], 1 / max(self.quasars, 1), 1),
        )


def with_bootstrap(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """Add the bootstrap's errors. No spectrum is read. `LazyBatches` keeps one batch at a time in memory."""
    sample, options = _Sample(result, batches), result.settings.bootstrap
    if options.realizations > MOST_DRAWS:
        raw = _covariance_in_the_limit(sample)
    else:
        raw = _scatter(_drawn_shifts(sample, options))

    measured = sample.measured
    covariance = np.full_like(raw, np.nan)
    if measured.any():
        block, reference = np.ix_(measured, measured), sample.reference(measured)
        covariance[block] = regularised_covariance(_with_unseen_scatter(raw[block], reference), reference)
    raw_error = np.where(measured, np.sqrt(np.maximum(np.diag(raw), 0)), np.nan)

    warnings = dict.fromkeys([*result.warnings, *_doubts(sample.quasars, result.forests)])
    # Pairs of exposures share their signal, so there F⁻¹ is no covariance at all.
    crossed = result.settings.cross_exposure is not None
    return replace(
        result,
        covariance=covariance if crossed else result.covariance,
        bootstrap=BootstrapErrors(covariance=covariance, raw_error=raw_error),
        warnings=tuple(warnings),
    )


def _drawn_shifts(sample: _Sample, options: Bootstrap) -> Array:
    draws = min(options.realizations, MOST_DRAWS)
    totals = np.zeros((draws, sample.result.bins.size), order="F")
    for terms in sample.terms():
        totals[:, terms.bins] += weighted_sums(terms.values, quasar_keys(terms.ids, options.seed), draws)
    return totals @ sample.to_power.T


def _scatter(shifts: Array) -> Array:
    return np.atleast_2d(np.cov(shifts, rowvar=False))


def _covariance_in_the_limit(sample: _Sample) -> Array:
    """What endless realisations give. Weights are independent, so Σ (w − 1) c has the covariance Σ c cᵀ."""
    size = sample.result.bins.size
    products = np.zeros((size, size))
    for terms in sample.terms():
        products[terms.bins, terms.bins] += terms.values.T @ terms.values
    return sample.to_power @ products @ sample.to_power.T


def _with_unseen_scatter(raw: Array, reference: Reference) -> Array:
    """n quasars scatter about their own mean by 1/n of the true variance too little.

    That variance is taken as the Gaussian one, or as the measured one where that is larger.
    """
    ratio = np.maximum(np.diag(raw) / np.diag(reference.gaussian), 1)
    unseen = np.sqrt(ratio / reference.quasars)
    return raw + reference.gaussian * np.outer(unseen, unseen)


def _doubts(quasars: int, forests: int) -> list[str]:
    if quasars >= FEW_QUASARS:
        return []
    found = "one quasar" if quasars == 1 else f"only {quasars} quasars"
    cure = "Use more quasars"
    if forests > quasars:
        cure = f"The {forests} forests share IDs: give each quasar its own ID, or use more quasars"
    return [
        f"The bootstrap has {found} to resample, and needs at least {FEW_QUASARS}. Its errors are held "
        f"at or above the Gaussian ones, and may still be too small. {cure}."
    ]


# MERGED: The bootstrap's weights. Each is a hash of its quasar, the seed and the draw, and so needs no memory.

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


# MERGED: Errors between the iterations of a cross-exposure estimate, where F⁻¹ gives none.

# These errors weight the smoothing spline. They are fixed, so that the next iteration's sums do not depend
# on the settings of the final bootstrap.
_INTERIM = Bootstrap(realizations=DEFAULT_REALIZATIONS)


def with_interim_errors(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """Fill in the covariance from a bootstrap with the default settings."""
    settings = result.settings.model_copy(update={"bootstrap": _INTERIM})
    resampled = with_bootstrap(replace(result, settings=settings), batches)
    return replace(result, covariance=resampled.best_covariance)
