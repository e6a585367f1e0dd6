"""From the sums to band powers: θ = ½ F⁻¹ (d − b − t), and the test of convergence (paper, section 3.3)."""

import numpy as np
from scipy import linalg

from qmle.errors import QmleError
from qmle.result import Result, Window
from qmle.settings import Settings
from qmle.sums import Sums
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array

CONVERGED_BELOW = 0.01
# Eigenvalues of the normalised Fisher matrix below this are rounding, in single or in double precision.
_SINGULAR_BELOW = {"fast": 1e-5, "tridiagonal": 1e-5, "exact": 1e-9}


def solve(sums: Sums, settings: Settings, previous: Result | None = None) -> Result:
    """The estimate of one iteration. `previous` is the one before it."""
    if sums.forests == 0:
        raise QmleError(_why_no_forest(sums, settings))
    bins = settings.bins
    inverse, measured = invert_fisher(sums.fisher, settings)
    theta = np.where(measured, inverse @ (sums.d - sums.b - sums.t) / 2, np.nan)
    covariance = np.where(measured & measured[:, None], inverse, np.nan)
    change = theta if previous is None else theta - previous.theta
    delta_chi, delta_chi_fisher = convergence(change, sums.fisher, np.diag(inverse))
    return Result(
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


def convergence(change: Array, fisher: Array, variance: Array) -> tuple[float, float]:
    """Δχ and Δχ_F, over the bins that have an estimate."""
    known = np.isfinite(change)
    if not known.any():
        return np.nan, np.nan
    step = change[known]
    with_fisher = abs(step @ fisher[np.ix_(known, known)] @ step) / len(step)
    return float(np.sqrt(np.mean(step**2 / variance[known]))), float(np.sqrt(with_fisher))


def invert_fisher(fisher: Array, settings: Settings) -> tuple[Array, Array]:
    """F⁻¹ with zeros for empty bins, and which bins it measures.

    If F is singular, this is its pseudo-inverse. That is exact for the bins that take no part in a null
    direction: they are marginalised over the others. The bins that do take part are not measured.
    """
    filled = np.diag(fisher) > 0
    scale = np.sqrt(np.diag(fisher)[filled])
    normalised = fisher[np.ix_(filled, filled)] / scale / scale[:, None]
    limit, identity = _SINGULAR_BELOW[settings.fisher], np.eye(len(scale))
    measured = filled.copy()
    try:
        linalg.cholesky(normalised - limit * identity)
        inverse = linalg.cho_solve(linalg.cho_factor(normalised), identity)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(normalised)
        null = values < limit
        inverse = (vectors[:, ~null] / values[~null]) @ vectors[:, ~null].T
        least_variance_left_out = np.sum(vectors[:, null] ** 2, axis=1) / limit
        measured[filled] = least_variance_left_out < 0.01 * np.diag(inverse)
    full = np.zeros_like(fisher)
    full[np.ix_(filled, filled)] = (inverse + inverse.T) / 2 / scale / scale[:, None]
    return full, measured


def _window(sums: Sums, settings: Settings, inverse: Array, measured: Array) -> Window | None:
    if sums.fine_fisher is None or settings.window_subdivisions is None:
        return None
    fine = settings.bins.subdivided(settings.window_subdivisions)
    p_fid = fiducial_power(settings.fiducial, fine.k_centres, fine.z_centres).ravel()
    matrix = np.where(measured[:, None], inverse @ sums.fine_fisher, np.nan)
    return Window(matrix=matrix, k=fine.k, z=fine.z, p_fid=p_fid)


def _why_no_forest(sums: Sums, settings: Settings) -> str:
    if not sums.tally.skipped:
        return "the input holds no forest. `qmle inspect` shows what is in each file"
    low, high = settings.bins.z_range
    reasons = "; ".join(f"{count} skipped: {reason}" for reason, count in sums.tally.skipped.most_common())
    return (
        f"no forest can be used ({reasons}). z_bins cover z = {low:.3g} to {high:.3g}, and min_pixels is "
        f"{settings.min_pixels}. `qmle inspect` shows the forests' redshifts: suit the settings to them"
    )
