"""Estimates of mocks against the truth, in numbers and in the panels that several figures share."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from qmle.paper.study import SIGMAS, Check, Claim
from qmle.report.style import MARKERS
from qmle.result import Result
from qmle.theory.lognormal import flux_power
from qmle.units import Array

# MERGED: Estimates of mocks against the truth.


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


# MERGED: Pieces that several of the paper's figures share.

RESIDUAL_LABEL = r"$P/P_\mathrm{true} - 1$ [%]"
SERIES_SHIFT = 1.025
"""Each series is drawn at this factor in k from the one before, which keeps error bars apart."""


def points(
    axes: Axes, series: int, k: Array, values: Array, errors: Array | None = None, **style: Any
) -> None:
    """Each series has its own colour, marker and shift in k."""
    look: dict[str, Any] = {"fmt": MARKERS[series % len(MARKERS)], "color": f"C{series}", "lw": 0.7} | style
    axes.errorbar(k * SERIES_SHIFT**series, values, errors, **look)


def zero_line(axes: Axes, at: float = 0) -> None:
    axes.axhline(at, color="0.4", lw=0.6, ls=":", zorder=0)


def where_measured(result: Result, truth: Array, largest_error: float = 0.5) -> Array:
    """1, or NaN in bins whose error is more than this share of the power. Their bars would hide the rest."""
    return np.where(result.error < largest_error * truth, 1, np.nan)


def redshift_colours(count: int) -> Array:
    return colormaps["viridis"](np.linspace(0, 0.9, count))
