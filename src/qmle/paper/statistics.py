"""Estimates of mocks against the truth."""

import numpy as np

from qmle.paper.claims import SIGMAS, Check, Claim
from qmle.result import Result
from qmle.theory.lognormal import flux_power
from qmle.units import Array


def true_power(result: Result) -> Array:
    """At the bins' centres, flat."""
    return flux_power(result.bins.k_centres, result.bins.z_centres).ravel()


def chi2(residual: Array, covariance: Array) -> float:
    """Over the bins that have an estimate."""
    known = np.isfinite(residual + np.diag(covariance))
    error = np.sqrt(np.diag(covariance)[known])
    pulls = residual[known] / error
    correlation = covariance[np.ix_(known, known)] / error / error[:, None]
    return float(pulls @ np.linalg.solve(correlation, pulls))


def chi2_of(result: Result) -> float:
    """Against the truth, with the result's own Fisher matrix."""
    return chi2(result.power - true_power(result), result.covariance)


def degrees_of_freedom(result: Result) -> int:
    return int(np.isfinite(result.power).sum())


def fits_claim(text: str, value: float, dof: int, runs: int = 1) -> Claim:
    """That a χ², or the mean of several, is what the degrees of freedom lead one to expect."""
    basis = "the degrees of freedom, within 3 sigma of a chi2 distribution"
    return Check(text, dof, value, SIGMAS * np.sqrt(2 * dof / runs), basis)


def same_chi2_claim(text: str, paper: float, value: float, dof: int) -> Claim:
    """That our χ² and the paper's are two draws from one distribution, each with the variance 2 dof."""
    basis = "3 sigma of the difference of two draws of chi2"
    return Claim(text, paper, value, SIGMAS * np.sqrt(4 * dof), basis)


def at_z(result: Result, z: float) -> Array:
    """Which bins lie in the z bin nearest to this."""
    return result.z == result.z[np.argmin(abs(result.z - z))]
