"""How far an estimate of mocks lies from their true power, and the claims that studies make of that."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from qmle.paper.study import SIGMAS, Check, Claim
from qmle.result import Result
from qmle.theory.lognormal import flux_power
from qmle.units import C_KMS, DESI_PIXEL_ANGSTROM, LYA_ANGSTROM, Array

BIAS_GOALS = {0.5: 0.005, 0.7: 0.01}
"""The largest |P / P_true − 1| that we accept on extracted mocks, below each value of k / k_Nyquist."""


def true_power(result: Result) -> Array:
    """The lognormal mocks' true power in km/s at the centres of a result's bins, shape (bins,)."""
    return flux_power(result.bins.k_centres, result.bins.z_centres).ravel()


def chi2(residual: Array, covariance: Array) -> float:
    """χ² = rᵀ C⁻¹ r of the residuals r, over the bins where r and its variance are finite."""
    known = np.isfinite(residual + np.diag(covariance))
    error = np.sqrt(np.diag(covariance)[known])
    pulls = residual[known] / error
    correlation = covariance[np.ix_(known, known)] / error / error[:, None]
    return float(pulls @ np.linalg.solve(correlation, pulls))


def chi2_of(result: Result) -> float:
    """The χ² of a result against the true power, with the covariance from its own Fisher matrix."""
    return chi2(result.power - true_power(result), result.covariance)


def degrees_of_freedom(result: Result) -> int:
    """The number of bins that have an estimate."""
    return int(np.isfinite(result.power).sum())


def chi2_scatter(dof: int) -> float:
    """The standard deviation √(2ν) of a χ² with ν degrees of freedom."""
    return float(np.sqrt(2 * dof))


def expected_chi2_check(text: str, value: float, dof: int, runs: int = 1) -> Claim:
    """The check that a χ², or its mean over independent `runs`, agrees with its degrees of freedom."""
    basis = "the degrees of freedom, within 3 sigma of a chi2 distribution"
    return Check(text, dof, value, SIGMAS * np.sqrt(2 * dof / runs), basis)


def same_chi2_claim(text: str, paper: float, value: float, dof: int) -> Claim:
    """The claim that our χ² and the paper's are two draws from one distribution, of variance 2 dof."""
    basis = "3 sigma of the difference of two draws of chi2"
    return Claim(text, paper, value, SIGMAS * np.sqrt(4 * dof), basis)


def at_z(result: Result, z: float) -> Array:
    """True for the bins of the z bin whose centre is nearest to `z`, shape (bins,)."""
    return result.z == result.z[np.argmin(abs(result.z - z))]


def nyquist_frequency(z: Array, pixel_angstrom: float) -> Array:
    """π / Δv in s/km, where Δv is the velocity width of such a pixel at the Lyα redshift `z`."""
    return np.pi * LYA_ANGSTROM * (1 + z) / (C_KMS * pixel_angstrom)


@dataclass(frozen=True, eq=False)
class PooledBias:
    """The mean of P / P_true − 1 in each pool of bins, and its error. Both are NaN in an empty pool."""

    centres: Array
    """The middle of each pool in k / k_Nyquist."""
    value: Array
    error: Array


def pooled_bias(result: Result, covariance: Array, edges: Array) -> PooledBias:
    """The bias of an estimate of DESI-like mocks in each of the pools that `nyquist_pools` makes.

    With C the covariance of P / P_true within a pool, the weights of its bins are C⁻¹ 1, which give the
    mean of least variance.
    """
    truth = true_power(result)
    residual = result.power / truth - 1
    pools = nyquist_pools(result, edges)
    value, error = np.full((2, len(pools)), np.nan)
    for pool, bins in enumerate(pools):
        if len(bins) == 0:
            continue
        relative_covariance = covariance[np.ix_(bins, bins)] / np.outer(truth[bins], truth[bins])
        weights = np.linalg.solve(relative_covariance, np.ones(len(bins)))
        value[pool] = weights @ residual[bins] / weights.sum()
        error[pool] = weights.sum() ** -0.5
    return PooledBias((edges[1:] + edges[:-1]) / 2, value, error)


def unbiased_checks(label: str, bias: PooledBias) -> list[Claim]:
    """A check for each of the `BIAS_GOALS`, which shows the pool that comes closest to failing it.

    A pool whose error is too large to show the goal is held to that error instead.
    """
    checks: list[Claim] = []
    for share, goal in BIAS_GOALS.items():
        pools = (bias.centres < share) & np.isfinite(bias.value)
        sizes = abs(bias.value[pools])
        tolerances = np.maximum(goal, _sigmas_for_largest_of(len(sizes)) * bias.error[pools])
        worst = np.argmax(sizes / tolerances)
        check = Check(
            f"worst bias below {share} of Nyquist, {label}",
            paper=0,
            ours=sizes[worst],
            tolerance=tolerances[worst],
            basis=f"our goal of {100 * goal:g}%, or 3 sigma for the worst of the pools where that is more",
        )
        checks.append(check)
    return checks


def _sigmas_for_largest_of(count: int) -> float:
    """The number of σ that any of `count` Gaussian values exceeds as rarely as a single one does `SIGMAS`."""
    return float(-ndtri(ndtr(-SIGMAS) / count))


def nyquist_pools(result: Result, edges: Array) -> list[Array]:
    """Pool the measured bins of all redshifts by k / k_Nyquist, for the pixels of the DESI-like mocks.

    There is one pool between each two neighbouring `edges`, and it lists the indices of its bins.
    """
    share_of_nyquist = result.k / nyquist_frequency(result.z, DESI_PIXEL_ANGSTROM)
    pool_of_bin = np.digitize(share_of_nyquist, edges) - 1
    measured = np.isfinite(result.power)
    return [np.flatnonzero(measured & (pool_of_bin == pool)) for pool in range(len(edges) - 1)]
