"""A Poisson bootstrap over quasars, from their saved terms.

See docs/explanation/covariance.md, "The bootstrap".

A realisation gives each quasar a weight w of mean 1 and variance 1, and moves the band powers by

    Δθ = ½ F⁻¹ Σ (w − 1) c,    where c = d − b − t − 2 F θ is that quasar's own term.

Each weight is a hash of its quasar's ID, the seed and the realisation, so none has to be stored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import factorial

import numpy as np
from scipy.linalg import blas

from qmle.digest import splitmix
from qmle.inference.covariance.quasar_terms import whole_quasars
from qmle.inference.covariance.regularise import Reference, regularised_covariance
from qmle.inference.solve import fisher_inverse
from qmle.numerics.jit import kernel
from qmle.records.sums import ForestTerms, response_of
from qmle.result import BootstrapErrors, Result
from qmle.settings.estimation import DEFAULT_REALIZATIONS, MOST_DRAWS, Bootstrap, Fiducial
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

# n quasars give an error to 1 / √(2n) at best. Below this many that is over 16%, and often far more.
FEW_QUASARS = 20
_FEW_QUASARS_CODE = "few_quasars"
# The errors between iterations weight the smoothing spline. Their settings are fixed, so that the next
# iteration's sums do not depend on the settings of the final bootstrap.
_INTERIM_BOOTSTRAP = Bootstrap(realizations=DEFAULT_REALIZATIONS)

# One hash of 64 bits gives four weights, of 16 bits each.
_BITS_PER_WEIGHT = 16
_WEIGHTS_PER_HASH = 4
# This many weights take 8 MB, and so stay in the processor's cache until they are used.
_WEIGHTS_AT_ONCE = 2**21
# Larger weights are rarer than one in 2¹⁶.
_LARGEST_WEIGHT = 11


def with_bootstrap(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """The result with the bootstrap's errors, from the terms that the batches kept of each forest.

    No spectrum is read. Pass `LazyBatches` to hold only one batch in memory at a time.
    """
    sample = _QuasarSample(result, batches)
    options = result.settings.bootstrap
    if options.realizations > MOST_DRAWS:
        raw = _covariance_in_the_limit(sample)
    else:
        raw = _covariance_of_draws(sample, options)

    measured = sample.measured
    covariance = np.full_like(raw, np.nan)
    if measured.any():
        block = np.ix_(measured, measured)
        reference = sample.reference()
        covariance[block] = regularised_covariance(_with_unseen_scatter(raw[block], reference), reference)
    raw_error = np.where(measured, np.sqrt(np.maximum(np.diag(raw), 0)), np.nan)

    result = replace(result, bootstrap=BootstrapErrors(covariance=covariance, raw_error=raw_error))
    if result.settings.cross_exposure is not None:
        # Pairs of exposures share their signal, so F⁻¹ is not their covariance.
        result = replace(result, covariance=covariance)
    return result.replacing_warnings(_FEW_QUASARS_CODE, _warn_of_few_quasars(sample.quasars, result.forests))


def with_interim_errors(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """The result with the covariance of a default bootstrap.

    A cross-exposure estimate needs this between its iterations, because F⁻¹ gives it no errors.
    """
    settings = result.settings.model_copy(update={"bootstrap": _INTERIM_BOOTSTRAP})
    resampled = with_bootstrap(replace(result, settings=settings), batches)
    return replace(result, covariance=resampled.best_covariance)


@dataclass(frozen=True, eq=False)
class _CentredTerms:
    """The terms c of some quasars that touch the same bins."""

    ids: Array
    bins: slice
    values: Array
    """Shape (quasars, the bins in `bins`), in units of `_QuasarSample.unit`."""


class _QuasarSample:
    """The quasars behind a result. Walk through `terms` exactly once: that walk also counts them."""

    def __init__(self, result: Result, batches: Iterable[ForestTerms]) -> None:
        self.result = result
        self.batches = batches
        self.inverse, self.measured = fisher_inverse(result)
        self.quasars = 0
        self.squared_shares = np.zeros(result.bins.size)
        shape = result.bins.shape
        fisher, t = result.fisher.reshape(shape * 2), result.sums.t.reshape(shape)
        response = response_of(fisher, t, result.settings).ravel()
        self.response = np.where(response > 0, response, np.inf)
        # c is kept in this unit, in which it is of order one, so that single precision does not underflow.
        self.unit = np.sqrt(np.where(response > 0, response, 1))

    def terms(self) -> Iterator[_CentredTerms]:
        """Yield each quasar's c, with its 2Fθ taken as its share of the total d − b − t.

        Without the 2Fθ, chance changes in the number of quasars would pass for changes in the power
        whenever the fiducial is off.
        """
        sums = self.result.sums
        bands = self.result.bins.shape[1]
        total = sums.d - sums.b - sums.t
        for group in whole_quasars(self.batches):
            count = len(group.ids)
            bins = slice(group.z_bins.start * bands, group.z_bins.stop * bands)
            share = group.response.reshape(count, -1) / self.response[bins]
            centred = group.residual.reshape(count, -1) - share * total[bins]
            self.quasars += count
            self.squared_shares[bins] += np.sum(share**2, axis=0)
            yield _CentredTerms(group.ids, bins, centred / self.unit[bins])

    @cached_property
    def to_power(self) -> Array:
        """The matrix ½ F⁻¹ that turns terms in `unit` into band powers. Rows of unmeasured bins are zero."""
        return self.measured[:, None] * self.inverse * self.unit / 2

    def reference(self) -> Reference:
        """What the regularisation needs to know of the measured bins. Call it after the walk."""
        result, measured = self.result, self.measured
        power = result.p_fid
        if not (power > 0).all():
            power = fiducial_power(Fiducial(), result.bins.k_centres, result.bins.z_centres).ravel()
        return Reference(
            gaussian=self.inverse[np.ix_(measured, measured)],
            k=result.k[measured],
            z=result.z[measured],
            power=power[measured],
            noise_power=(self.inverse @ result.sums.b / 2)[measured],
            quasars=1 / np.clip(self.squared_shares[measured], 1 / max(self.quasars, 1), 1),
        )


def _covariance_of_draws(sample: _QuasarSample, options: Bootstrap) -> Array:
    """The covariance of Δθ over realisations that are drawn one by one."""
    draws = options.realizations
    totals = np.zeros((draws, sample.result.bins.size), order="F")
    for terms in sample.terms():
        keys = quasar_keys(terms.ids, options.seed)
        totals[:, terms.bins] += _weighted_sums(terms.values, keys, draws)
    shifts = totals @ sample.to_power.T
    return np.atleast_2d(np.cov(shifts, rowvar=False))


def _covariance_in_the_limit(sample: _QuasarSample) -> Array:
    """The covariance of Δθ over infinitely many realisations.

    The weights are independent and of variance 1, so Σ (w − 1) c has the covariance Σ c cᵀ.
    """
    size = sample.result.bins.size
    products = np.zeros((size, size))
    for terms in sample.terms():
        products[terms.bins, terms.bins] += terms.values.T @ terms.values
    return sample.to_power @ products @ sample.to_power.T


def _with_unseen_scatter(raw: Array, reference: Reference) -> Array:
    """Add the 1/n of the true variance that is missing from the scatter of n quasars about their own mean.

    The true variance is taken as the Gaussian one, or as the measured one where that is larger.
    """
    ratio = np.maximum(np.diag(raw) / np.diag(reference.gaussian), 1)
    unseen = np.sqrt(ratio / reference.quasars)
    return raw + reference.gaussian * np.outer(unseen, unseen)


def _warn_of_few_quasars(quasars: int, forests: int) -> list[str]:
    """The sentence that warns of too few quasars to resample, or nothing if there are enough."""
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


def quasar_keys(ids: Array, seed: int) -> Array:
    """A key of 64 random bits for each quasar's ID, from which all its weights follow."""
    return splitmix(splitmix(ids.view(np.uint64)) + np.uint64(seed % 2**64))


def _weighted_sums(values: Array, keys: Array, draws: int) -> Array:
    """Σ (w − 1) × values over quasars, shape (draws, columns), for `values` of shape (quasars, columns)."""
    width = draws + -draws % _WEIGHTS_PER_HASH  # Rounded up to whole hashes.
    quasars_at_once = max(_WEIGHTS_AT_ONCE // width, 1)
    values = values.astype(np.float32)
    total = np.zeros((width, values.shape[1]), np.float32, order="F")
    for start in range(0, len(keys), quasars_at_once):
        some = slice(start, start + quasars_at_once)
        weights = np.empty((len(keys[some]), width), np.float32)
        fill_weights(keys[some], poisson_table(), weights)
        # total += weightsᵀ values, in place.
        total = blas.sgemm(1.0, weights.T, values[some].T, beta=1.0, c=total, trans_b=1, overwrite_c=1)
    return total[:draws]


@cache
def poisson_table() -> Array:
    """w − 1 at 2¹⁶ evenly spaced quantiles of a Poisson distribution of mean 1."""
    cumulative = np.cumsum([np.exp(-1) / factorial(w) for w in range(_LARGEST_WEIGHT + 1)])
    quantiles = (np.arange(2**_BITS_PER_WEIGHT) + 0.5) / 2**_BITS_PER_WEIGHT
    return (np.searchsorted(cumulative, quantiles) - 1).astype(np.int8)


@kernel
def fill_weights(keys: Array, table: Array, out: Array) -> None:
    """Fill `out`, shape (quasars, draws), with w − 1. Each key starts a SplitMix64 sequence."""
    mask = np.uint64(2**_BITS_PER_WEIGHT - 1)
    for quasar in range(len(keys)):
        row = out[quasar]
        state = keys[quasar]
        for i in range(len(row) // _WEIGHTS_PER_HASH):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = _compiled_splitmix(state)
            for part in range(_WEIGHTS_PER_HASH):
                quantile = (bits >> np.uint64(_BITS_PER_WEIGHT * part)) & mask
                row[np.uintp(_WEIGHTS_PER_HASH * i + part)] = table[quantile]


_compiled_splitmix = kernel(splitmix)
