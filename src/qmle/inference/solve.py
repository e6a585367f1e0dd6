"""From the sums to band powers: θ = ½ F⁻¹ (d − b − t), and the test of convergence (paper, section 3.3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from qmle.errors import QmleError
from qmle.inference.doubts import all_warnings
from qmle.records import findings
from qmle.records.sums import Sums
from qmle.records.tally import FindingKind, Tally
from qmle.result import Result, Window
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

CONVERGED_BELOW = 0.01


@dataclass(frozen=True)
class _Limits:
    """On the eigenvalues of the normalised Fisher matrix."""

    rounding: float
    doubt: float
    """Below this, an eigenvalue is within the matrix's own error."""


_LIMITS = {"fast": _Limits(1e-6, 1e-3), "tridiagonal": _Limits(1e-6, 1e-3), "exact": _Limits(1e-10, 1e-8)}
# A bin is lost if directions that cannot be trusted make up more than this share of its variance.
_MOST_DOUBTFUL_SHARE = 0.1
# Where a few pixels reach into a z bin, the frame's error there is set by the bins beside it.
_NEIGHBOURS_SHARE = 1e-5


def solve(sums: Sums, settings: Settings, previous: Result | None = None) -> Result:
    """The estimate of one iteration. `previous` is the one before it."""
    if sums.forests == 0:
        raise QmleError(why_no_forest(sums.tally, settings))
    bins = settings.bins
    inverse, measured = invert_fisher(sums.fisher, settings)
    theta = np.where(measured, inverse @ (sums.d - sums.b - sums.t) / 2, np.nan)
    covariance = np.where(measured & measured[:, None], inverse, np.nan)
    if settings.cross_exposure is not None:
        covariance[:] = np.nan  # The pairs share one signal, so only the bootstrap knows the errors.
    change = theta if previous is None else theta - previous.theta
    delta_chi, delta_chi_fisher = convergence(change, sums.fisher, np.diag(inverse))
    result = Result(
        settings=settings,
        sums=sums,
        p_fid=fiducial_power(settings.fiducial, bins.k_centres, bins.z_centres).ravel(),
        theta=theta,
        covariance=covariance,
        iteration=1 if previous is None else previous.iteration + 1,
        delta_chi=delta_chi,
        delta_chi_fisher=delta_chi_fisher,
        converged=min(delta_chi, delta_chi_fisher) < CONVERGED_BELOW,
        window=_window(sums, settings, inverse, measured),
    )
    return replace(result, warnings=all_warnings(result))


def convergence(change: Array, fisher: Array, variance: Array) -> tuple[float, float]:
    """Δχ and Δχ_F, over the bins that have an estimate."""
    known = np.isfinite(change)
    if not known.any():
        return np.nan, np.nan
    step = change[known]
    delta_chi = np.sqrt(np.mean(step**2 / variance[known]))
    delta_chi_fisher = np.sqrt(abs(step @ fisher[np.ix_(known, known)] @ step) / len(step))
    return float(delta_chi), float(delta_chi_fisher)


def invert_fisher(fisher: Array, settings: Settings) -> tuple[Array, Array]:
    """F⁻¹ with zeros for empty bins, shape (bins, bins), and which bins it measures, shape (bins,).

    Nothing is damped. If F is singular, the bins that take part in its null directions are not measured,
    and the others are marginalised over them.
    """
    filled = np.diag(fisher) > 0
    scale = _error_scale(fisher, settings)[filled]
    normalised = fisher[np.ix_(filled, filled)] / np.outer(scale, scale)
    limits = _LIMITS[settings.fisher]
    measured = filled.copy()
    try:
        inverse = _inverse_if_sound(normalised, limits)
    except linalg.LinAlgError:
        inverse, measured[filled] = _inverse_of_singular(normalised, limits)
        measured &= _in_mostly_measured_z_bin(measured, filled, settings.bins.shape)
    full = np.zeros_like(fisher)
    full[np.ix_(filled, filled)] = (inverse + inverse.T) / 2 / np.outer(scale, scale)
    return full, measured


def _inverse_if_sound(normalised: Array, limits: _Limits) -> Array:
    """Raises LinAlgError if an eigenvalue is in doubt, which a factorisation tells at little cost."""
    identity = np.eye(len(normalised))
    linalg.cholesky(normalised - limits.doubt * identity)
    return linalg.cho_solve(linalg.cho_factor(normalised), identity)


def _inverse_of_singular(normalised: Array, limits: _Limits) -> tuple[Array, Array]:
    """The pseudo-inverse, and which bins owe little of their variance to directions that are in doubt."""
    values, vectors = linalg.eigh(normalised)
    inverse = (vectors / np.where(values > limits.rounding, values, np.inf)) @ vectors.T
    variances = vectors**2 / np.maximum(abs(values), limits.rounding)  # (bins, directions)
    doubtful = variances[:, values < limits.doubt].sum(axis=1)
    return inverse, doubtful < _MOST_DOUBTFUL_SHARE * variances.sum(axis=1)


def _in_mostly_measured_z_bin(measured: Array, filled: Array, shape: tuple[int, int]) -> Array:
    """In a z bin that has lost most of its bands, the errors of the rest come out too small."""
    kept = measured.reshape(shape).sum(axis=1)
    had = filled.reshape(shape).sum(axis=1)
    return np.repeat(2 * kept >= had, shape[1])


def _error_scale(fisher: Array, settings: Settings) -> Array:
    """The error of F_ab is proportional to this in bin a times this in bin b."""
    diagonal = np.diag(fisher).reshape(settings.bins.shape)
    padded = np.pad(diagonal, ((1, 1), (0, 0)))
    share = 0 if settings.fisher == "exact" else _NEIGHBOURS_SHARE
    return np.sqrt(np.maximum(diagonal + share * (padded[2:] + padded[:-2]), 0)).ravel()


def _window(sums: Sums, settings: Settings, inverse: Array, measured: Array) -> Window | None:
    if sums.fine_fisher is None or settings.window_subdivisions is None:
        return None
    fine = settings.bins.subdivided(settings.window_subdivisions)
    p_fid = fiducial_power(settings.fiducial, fine.k_centres, fine.z_centres).ravel()
    matrix = np.where(measured[:, None], inverse @ sums.fine_fisher, np.nan)
    return Window(matrix=matrix, k=fine.k, z=fine.z, p_fid=p_fid)


def why_no_forest(tally: Tally, settings: Settings) -> str:
    if not tally.skipped:
        return "the input holds no forest. `qmle inspect` shows what is in each file"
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
