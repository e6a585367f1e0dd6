"""From the sums to band powers: θ = ½ F⁻¹ (d − b − t), and the test of convergence (paper, section 3.3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from qmle.errors import EMPTY_INPUT_MESSAGE, QmleError
from qmle.inference.doubts import all_warnings
from qmle.records import findings
from qmle.records.sums import Sums
from qmle.records.tally import FindingKind, Tally
from qmle.result import FisherInverse, KeptInverse, Result, Window
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

_CONVERGED_BELOW = 0.01
# A bin is lost if directions that cannot be trusted make up more than this share of its variance.
_MOST_DOUBTFUL_SHARE = 0.1
# Where only a few pixels reach into a z bin, the fast modes' error in F is set by the z bins beside it.
# This share of their diagonal counts towards the bin's own.
_NEIGHBOURS_SHARE = 1e-5
# Each round of `sample_scale` at least halves its error.
_SCALING_ROUNDS = 20


@dataclass(frozen=True)
class _EigenvalueLimits:
    """How small an eigenvalue of the normalised Fisher matrix may be."""

    rounding: float
    """An eigenvalue below this is taken as zero."""
    doubt: float
    """An eigenvalue below this is within the matrix's own error."""


_LIMITS_BY_FISHER_MODE = {
    "fast": _EigenvalueLimits(rounding=1e-6, doubt=1e-3),
    "tridiagonal": _EigenvalueLimits(rounding=1e-6, doubt=1e-3),
    "exact": _EigenvalueLimits(rounding=1e-10, doubt=1e-8),
}


def solve(sums: Sums, settings: Settings, previous: Result | None = None) -> Result:
    """The estimate of one iteration. `previous` is the result of the iteration before, if there was one."""
    if sums.forests == 0:
        raise QmleError(_why_no_forest(sums.tally, settings))
    bins = settings.bins
    scale = np.ones(bins.size)
    if sums.sampled_t is not None:
        scale = sample_scale(sums.fisher, sums.t, sums.sampled_t, settings)
        sums = replace(sums, fisher=sums.fisher * np.outer(scale, scale), sampled_t=None)
    inverse = invert_fisher(sums.fisher, settings)
    theta = band_powers(inverse, sums.d - sums.b - sums.t)
    covariance = np.where(inverse.measured & inverse.measured[:, None], inverse.matrix, np.nan)
    if settings.cross_exposure is not None:
        covariance[:] = np.nan  # The pairs share one signal, so only the bootstrap knows the errors.
    change = theta if previous is None else theta - previous.theta
    delta_chi, delta_chi_fisher = convergence(change, sums.fisher, np.diag(inverse.matrix))
    result = Result(
        settings=settings,
        sums=sums,
        p_fid=fiducial_power(settings.fiducial, bins.k_centres, bins.z_centres).ravel(),
        theta=theta,
        covariance=covariance,
        iteration=1 if previous is None else previous.iteration + 1,
        delta_chi=delta_chi,
        delta_chi_fisher=delta_chi_fisher,
        converged=min(delta_chi, delta_chi_fisher) < _CONVERGED_BELOW,
        window=_window(sums, settings, inverse, scale),
        kept_inverse=KeptInverse(sums.fisher, settings.fisher, inverse),
    )
    return result.with_warnings(all_warnings(result))


def sample_scale(fisher: Array, t: Array, sampled_t: Array, settings: Settings) -> Array:
    """The factors s for which s_a F_ab s_b takes the F of a sample to that of all forests.

    t is close to 2 F P_fid and is known for every forest, so t / sampled_t shows how far the draw is off in
    each bin. s is chosen to change F P_fid by just that ratio, with Sinkhorn's iteration. The draw then has
    no effect on the part of θ that is a multiple of the fiducial.
    """

    def ratio(above: Array, below: Array) -> Array:
        return np.divide(above, below, out=np.ones(len(t)), where=(above > 0) & (below > 0))

    p_fid = fiducial_power(settings.fiducial, settings.bins.k_centres, settings.bins.z_centres).ravel()
    wanted = ratio(t, sampled_t) * (fisher @ p_fid)
    scale = np.ones(len(t))
    for _ in range(_SCALING_ROUNDS):
        scale *= np.sqrt(ratio(wanted, scale * (fisher @ (scale * p_fid))))
    return scale


def band_powers(inverse: FisherInverse, summed: Array) -> Array:
    """½ F⁻¹ times a sum such as d, b or d − b − t, in km/s. Bins that are not measured are NaN."""
    return np.where(inverse.measured, inverse.matrix @ summed / 2, np.nan)


def convergence(change: Array, fisher: Array, variance: Array) -> tuple[float, float]:
    """Δχ and Δχ_F: the rms change of θ in units of its error, without and with the correlations.

    Only the bins that have an estimate count.
    """
    known = np.isfinite(change)
    if not known.any():
        return np.nan, np.nan
    step = change[known]
    delta_chi = np.sqrt(np.mean(step**2 / variance[known]))
    delta_chi_fisher = np.sqrt(abs(step @ fisher[np.ix_(known, known)] @ step) / len(step))
    return float(delta_chi), float(delta_chi_fisher)


def fisher_inverse(result: Result) -> FisherInverse:
    """The inverse of a result's Fisher matrix. It is computed at most once for a result and its copies."""
    kept = result.kept_inverse
    if kept.inverse is None:
        kept.inverse = invert_fisher(result.fisher, result.settings)
    return kept.inverse


def invert_fisher(fisher: Array, settings: Settings) -> FisherInverse:
    """Compute F⁻¹, and find which bins it measures. For the F of a result, call `fisher_inverse` instead.

    Nothing is damped. If F is singular, the bins that take part in its null directions are not measured,
    and the others are marginalised over them.
    """
    filled = np.diag(fisher) > 0
    if not filled.any():
        return FisherInverse(np.zeros_like(fisher), filled)
    scale = _error_scale(fisher, settings)[filled]
    normalised = fisher[np.ix_(filled, filled)] / np.outer(scale, scale)
    limits = _LIMITS_BY_FISHER_MODE[settings.fisher]
    measured = filled.copy()
    try:
        inverse = _inverse_if_sound(normalised, limits)
    except linalg.LinAlgError:
        inverse, measured[filled] = _inverse_of_singular(normalised, limits)
        measured &= _in_mostly_measured_z_bin(measured, filled, settings.bins.shape)
    full = np.zeros_like(fisher)
    full[np.ix_(filled, filled)] = (inverse + inverse.T) / 2 / np.outer(scale, scale)
    return FisherInverse(full, measured)


def _inverse_if_sound(normalised: Array, limits: _EigenvalueLimits) -> Array:
    """The plain inverse. Raises LinAlgError if an eigenvalue is in doubt."""
    # This factorisation fails if an eigenvalue is below the limit, and costs far less than finding them.
    linalg.cholesky(normalised - limits.doubt * np.eye(len(normalised)))
    upper, _ = linalg.lapack.dpotri(linalg.cholesky(normalised))
    return upper + np.triu(upper, 1).T


def _inverse_of_singular(normalised: Array, limits: _EigenvalueLimits) -> tuple[Array, Array]:
    """The pseudo-inverse, and which bins owe little of their variance to directions that are in doubt."""
    values, vectors = linalg.eigh(normalised)
    inverse = (vectors / np.where(values > limits.rounding, values, np.inf)) @ vectors.T
    variances = vectors**2 / np.maximum(abs(values), limits.rounding)  # (bins, directions)
    doubtful = variances[:, values < limits.doubt].sum(axis=1)
    return inverse, doubtful < _MOST_DOUBTFUL_SHARE * variances.sum(axis=1)


def _in_mostly_measured_z_bin(measured: Array, filled: Array, shape: tuple[int, int]) -> Array:
    """True throughout each z bin that has kept at least half of its filled bands.

    In a z bin that has lost most of its bands, the errors of the rest come out too small.
    """
    kept = measured.reshape(shape).sum(axis=1)
    had = filled.reshape(shape).sum(axis=1)
    return np.repeat(2 * kept >= had, shape[1])


def _error_scale(fisher: Array, settings: Settings) -> Array:
    """A scale s for each bin, such that the numerical error of F_ab is proportional to s_a s_b."""
    diagonal = np.diag(fisher).reshape(settings.bins.shape)
    padded = np.pad(diagonal, ((1, 1), (0, 0)))
    share = 0 if settings.fisher == "exact" else _NEIGHBOURS_SHARE
    return np.sqrt(np.maximum(diagonal + share * (padded[2:] + padded[:-2]), 0)).ravel()


def _window(sums: Sums, settings: Settings, inverse: FisherInverse, scale: Array) -> Window | None:
    """The window matrix, or None if the settings ask for none.

    Under `fisher_sample` it is the sample's own, so the `scale` that F has had is taken out of F⁻¹ again.
    """
    if sums.fine_fisher is None or settings.window_subdivisions is None:
        return None
    fine = settings.bins.subdivided(settings.window_subdivisions)
    p_fid = fiducial_power(settings.fiducial, fine.k_centres, fine.z_centres).ravel()
    unscaled_inverse = inverse.matrix * np.outer(scale, scale)
    matrix = np.where(inverse.measured[:, None], unscaled_inverse @ sums.fine_fisher, np.nan)
    return Window(matrix=matrix, k=fine.k, z=fine.z, p_fid=p_fid)


def _why_no_forest(tally: Tally, settings: Settings) -> str:
    """The message for sums that hold no forest: why the forests were skipped, and what to do about it."""
    if not tally.skipped:
        return EMPTY_INPUT_MESSAGE
    reasons = "; ".join(f"{count} skipped: {reason}" for reason, count in tally.skipped.most_common())
    pair_fault = max(findings.PAIR_FAULTS, key=lambda fault: tally.counts[fault.exposures])
    if tally.counts[pair_fault.exposures]:
        return f"there is no pair of exposures to correlate ({reasons}). {pair_fault.cure}"
    commonest, _ = tally.of_kind(FindingKind.SKIP).most_common(1)[0]
    if commonest in tally.examples:  # Such a reason names its own cure.
        return f"{tally.examples[commonest]}: no forest can be used ({reasons})"
    low, high = settings.bins.z_range
    return (
        f"no forest can be used ({reasons}). z_bins cover z = {low:.3g} to {high:.3g}, and min_pixels is "
        f"{settings.min_pixels}. `qmle inspect` shows the forests' redshifts: suit the settings to them"
    )
