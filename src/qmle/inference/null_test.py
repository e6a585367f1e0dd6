"""Whether a difference of two powers is zero.

See docs/explanation/differences.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from qmle.errors import QmleError
from qmle.records.differences import Difference, Offset, QuasarShifts
from qmle.units import Array

FEWEST_QUASARS = 5
"""With fewer quasars than this behind a bin, their scatter says too little about its error."""
# A difference below this share of the error of two independent results is only the estimator's rounding.
_ROUNDING_SHARE = 1e-3
# Errors that weight the bins are smoothed over this many bands, so that they do not follow the data's noise.
_SMOOTHING_BANDS = 3.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Gap:
    """One power less another, before it is tested. It is NaN where either has none."""

    values: Array
    z: Array
    independent: Array
    """The covariance that the difference would have if the two powers shared no quasar."""
    quasar_shifts: QuasarShifts | None
    """How far each group of quasars moves the difference. It is None unless both powers have kept that."""

    @property
    def independent_error(self) -> Array:
        return np.sqrt(np.diag(self.independent))

    @property
    def well_sampled(self) -> Array:
        """True for the bins with enough quasars for their scatter to give the error."""
        if self.quasar_shifts is None:
            return np.zeros(len(self.values), bool)
        return np.isfinite(self.values) & (self.quasar_shifts.quasars >= FEWEST_QUASARS)

    def smooth_error(self) -> Array:
        """The independent error, times a smooth factor that brings it to the quasars' scatter."""
        error = self.independent_error
        if self.quasar_shifts is None:
            return error
        sampled = self.well_sampled
        ratio = running_mean((self.quasar_shifts.error / error) ** 2, self.z, sampled)
        return np.where(sampled, error * np.maximum(np.sqrt(ratio), _ROUNDING_SHARE), error)


def null_test(gap: Gap, *, smooth: Array, noise: Array | None = None) -> Difference:
    """Test whether a difference is zero.

    The answer holds χ² and its p-value, and the multiples of the `smooth` power and of the `noise` power
    that fit the difference best.
    """
    resampled = bool(gap.well_sampled.any())
    used = gap.well_sampled if resampled else np.isfinite(gap.values)
    error = gap.independent_error
    if gap.quasar_shifts is not None:
        error = np.where(
            gap.well_sampled, np.maximum(gap.quasar_shifts.error, _ROUNDING_SHARE * error), error
        )
    error = np.where(np.isfinite(gap.values), error, np.nan)
    if not used.any():
        return Difference(
            values=gap.values, error=error, used=used, chi2=np.nan, p_value=np.nan, resampled=False
        )
    whitened = _WhitenedGap(gap, used, resampled)
    return Difference(
        values=gap.values,
        error=error,
        used=used,
        chi2=whitened.chi2,
        p_value=whitened.p_value,
        resampled=resampled,
        amplitude=whitened.offset(smooth),
        noise=Offset() if noise is None else whitened.offset(noise),
    )


def running_mean(values: Array, z: Array, usable: Array) -> Array:
    """A Gaussian-weighted mean over the neighbouring `usable` bands of the same z bin.

    It is NaN in the bands that are not usable.
    """
    mean = np.full(len(values), np.nan)
    for redshift in np.unique(z[usable]):
        bands = np.flatnonzero(usable & (z == redshift))
        kernel = np.exp(-0.5 * ((bands - bands[:, None]) / _SMOOTHING_BANDS) ** 2)
        mean[bands] = kernel @ values[bands] / kernel.sum(axis=1)
    return mean


class _WhitenedGap:
    """A difference in the basis where it would have unit covariance, if a Gaussian model of it were right.

    Where the quasars are resampled, the model only weights the bins, and all scatter comes from the quasars.
    """

    def __init__(self, gap: Gap, used: Array, resampled: bool) -> None:
        self.used = used
        self.scale = gap.smooth_error()[used]
        independent = gap.independent_error[used]
        correlation = gap.independent[np.ix_(used, used)] / independent / independent[:, None]
        try:
            self.root = linalg.cholesky(correlation, lower=True)
        except (linalg.LinAlgError, ValueError):
            raise QmleError("the covariance of the difference is not positive definite") from None
        self.values = self._whitened(gap.values)
        self.shifts = None
        bins = len(self.values)
        model_chi2 = float(self.values @ self.values)
        if not resampled or gap.quasar_shifts is None:
            self.chi2 = model_chi2
            self.p_value = float(special.chdtrc(bins, model_chi2))
            return
        self.shifts = self._whitened(gap.quasar_shifts.shifts)
        self.rounding_variance = (_ROUNDING_SHARE * independent / self.scale) ** 2
        gram = self.shifts @ self.shifts.T
        # The model's χ² is scaled so that its mean over resampled quasars is the number of bins.
        mean_chi2 = max(np.trace(gram), self.rounding_variance.sum())
        self.chi2 = float(bins * model_chi2 / mean_chi2)
        self.p_value = _chance_of_larger_chi2(self.chi2, bins, gram * bins / mean_chi2)

    def _whitened(self, rows: Array) -> Array:
        scaled = rows[..., self.used] / self.scale
        return np.asarray(linalg.solve_triangular(self.root, scaled.T, lower=True).T)

    def offset(self, shape: Array) -> Offset:
        """The multiple of `shape` that fits the difference best, by generalised least squares."""
        template = self._whitened(shape)
        if not template.any():
            return Offset()
        weights = template / (template @ template)
        value = float(weights @ self.values)
        if self.shifts is None:
            error = float(np.linalg.norm(weights))
            return Offset(value, error, float(2 * special.ndtr(-abs(value) / error)))
        squares = (self.shifts @ weights) ** 2
        variance = max(squares.sum(), weights**2 @ self.rounding_variance)
        # Student's t, with as many degrees of freedom as groups carry the variance.
        freedom = max(squares.sum() ** 2 / max(squares @ squares, np.finfo(float).tiny), 1)
        error = float(np.sqrt(variance))
        return Offset(value, error, float(2 * special.stdtr(freedom, -abs(value) / error)))


def _chance_of_larger_chi2(chi2: float, bins: int, gram: Array) -> float:
    """The chance of a larger χ², from a shifted χ² distribution with the same first three cumulants.

    Those are tr C, 2 tr C² and 8 tr C³ for the true covariance C of the whitened difference. Products of
    different groups' shifts estimate the last two, even with more bins than groups (Chen & Qin 2010).
    `gram` holds those products, shape (groups, groups).
    """
    pairs = gram - np.diag(np.diag(gram))
    # The floors are the least that the traces can be. They are reached when C is the identity.
    trace_of_square = max(np.sum(pairs**2), bins)
    trace_of_cube = max(np.sum((pairs @ pairs) * pairs), trace_of_square**2 / bins)
    freedom = trace_of_square**3 / trace_of_cube**2
    shifted_chi2 = freedom + (chi2 - bins) * trace_of_square / trace_of_cube
    return float(special.chdtrc(freedom, max(shifted_chi2, 0)))
