"""The study of the cross-exposure estimator, which correlates only different exposures of a quasar.

Each block of the mocks is a survey of its own. Its quasars share their pixels, noise and resolution, so an
estimate costs little more than making their δ. The study therefore makes and estimates its mocks itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.forest import ForestStack
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.solve import fisher_inverse, solve
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.numerics.banded import transpose
from qmle.paper.against_truth import (
    BIAS_GOALS,
    PooledBias,
    nyquist_pools,
    pooled_bias,
    true_power,
    unbiased_checks,
)
from qmle.paper.drawing import (
    NYQUIST_LABEL,
    RESIDUAL_LABEL,
    draw_bias_goals,
    draw_points,
    draw_reference_line,
)
from qmle.paper.study import SIGMAS, Check, Claim, Inputs, Numbers, Outcome
from qmle.records.sums import Sums
from qmle.report.style import PAGE
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings, parse_settings
from qmle.settings.estimation import DEFAULT_REALIZATIONS
from qmle.units import Array

# An estimate counts as biased if it is off by this many times the widest goal.
_GOALS_WHEN_BIASED = 5
# Errors are clearly too small if the scatter is this many times larger.
_CLEARLY_TOO_SMALL = 1.5
# The noise's share of the power depends on k through k / k_Nyquist, so bins are pooled by that ratio.
_POOL_EDGES = np.linspace(0, 0.7, 8)
_POOL_CENTRES = (_POOL_EDGES[1:] + _POOL_EDGES[:-1]) / 2
_COMMON_SETTINGS = {
    # The last band takes up what leaks from above the last pool.
    "k_bins": {"linear_count": 11, "linear_width": 0.004, "log_count": 0},
    "z_bins": {"first": 2.3, "width": 0.2, "count": 3},
    "fiducial": {"model": "lognormal"},
    "resolution": {"source": "matrix"},
    "chunks": 2,
    "bootstrap": {"realizations": DEFAULT_REALIZATIONS},
    "keep_quasar_groups": False,
}


@dataclass(frozen=True, eq=False)
class _Scatter:
    """The rms of (P − P_true) / error over surveys and bins, which is 1 if the errors are right."""

    pooled: Array
    """The rms in each pool of bins."""
    pooled_relative_error: Array
    overall: float
    """The rms over the bins of all pools."""
    overall_relative_error: float


def cross_exposure_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """Show that correlating exposures removes errors of the noise, which the paper leaves open (section 5).

    The three panels show the bias when the noise is misreported, the bias when a night's exposures share
    part of their noise, and the estimator's errors beside the scatter of independent surveys.
    """
    misreported, shared = inputs.mocks("misreported_noise"), inputs.mocks("shared_noise")
    ordinary = parse_settings(_COMMON_SETTINGS)
    by_night = parse_settings(_COMMON_SETTINGS | {"cross_exposure": {"differ_in": ["night"]}})
    every_pair = parse_settings(_COMMON_SETTINGS | {"cross_exposure": {"differ_in": []}})
    coadded, crossed = _sums_of_surveys(misreported, [ordinary, by_night])
    within_nights, across_nights = _sums_of_surveys(shared, [every_pair, by_night])
    assert shared.exposures is not None

    figure = Figure((PAGE, 3.0))
    left, middle, right = figure.subplots(1, 3)
    claims = _draw_and_check_biases(
        left,
        f"σ misreported by {misreported.noise_error:.0%}",
        biased=("ordinary, on coadds", _bias(coadded, ordinary)),
        unbiased=("across exposures", _bias(crossed, by_night)),
    )
    claims += _draw_and_check_biases(
        middle,
        f"{shared.exposures.shared_noise:.0%} of noise shared in a night",
        biased=("differ_in: []", _bias(within_nights, every_pair)),
        unbiased=("differ_in: [night]", _bias(across_nights, by_night)),
    )
    claims += _draw_and_check_errors(right, [_result([sums], by_night) for sums in crossed])
    return Outcome(claims, figure)


def _sums_of_surveys(mocks: MockSurvey, all_settings: Sequence[Settings]) -> list[list[Sums]]:
    """The sums of each survey, in one list for each of the settings. The ordinary estimator gets coadds."""
    sums: list[list[Sums]] = [[] for _ in all_settings]
    for block in blocks(mocks):
        exposures = list(generate(mocks, block))
        for found, settings in zip(sums, all_settings, strict=True):
            stacks = exposures if settings.cross_exposure else [coadd(exposures)]
            found.append(accumulate(stacks, settings))
    return sums


def coadd(exposures: Sequence[ForestStack]) -> ForestStack:
    """The inverse-variance mean of exposures on one grid, and of the rows of their resolution matrices."""
    ivars = np.array([stack.ivar for stack in exposures])
    total = ivars.sum(axis=0)
    # In a pixel that every exposure masks, they all get the same share.
    observed = total > 0
    shares = np.where(observed, ivars / np.where(observed, total, 1), 1 / len(exposures))
    deltas = np.zeros_like(exposures[0].deltas)
    rows = []
    for stack, share in zip(exposures, shares, strict=True):
        assert stack.resolution_matrix is not None
        deltas += share.astype(deltas.dtype) * stack.deltas
        rows.append(share * transpose(stack.resolution_matrix.T))
    resolution_matrix = transpose(np.sum(rows, axis=0)).T
    return replace(exposures[0], deltas=deltas, ivar=total, resolution_matrix=resolution_matrix)


def _result(surveys: Sequence[Sums], settings: Settings) -> Result:
    """The estimate from these surveys together, with its bootstrap."""
    terms = [sums.terms for sums in surveys if sums.terms is not None]
    return with_bootstrap(solve(reduce(add, surveys), settings), terms)


def _bias(surveys: Sequence[Sums], settings: Settings) -> PooledBias:
    """The bias of the estimate from all the surveys together, with the bootstrap's errors."""
    result = _result(surveys, settings)
    return pooled_bias(result, result.best_covariance, _POOL_EDGES)


def _scatter(surveys: Sequence[Result], covariances: Sequence[Array]) -> _Scatter:
    """How the surveys scatter round the truth, in units of the errors from these covariances."""

    def rms_pull(bins: Array) -> tuple[float, float]:
        """The rms of (P − P_true) / error over these bins of all surveys, and its relative error."""
        mean_squares = []
        variance = 0.0  # The variance of the mean square over all surveys, if the covariances are right.
        for result, covariance in zip(surveys, covariances, strict=True):
            error = np.sqrt(np.diag(covariance)[bins])
            pulls = (result.power - true_power(result))[bins] / error
            mean_squares.append(np.mean(pulls**2))
            correlation = covariance[np.ix_(bins, bins)] / np.outer(error, error)
            variance += 2 * np.mean(correlation**2) / len(surveys) ** 2
        rms = np.sqrt(np.mean(mean_squares))
        return rms, np.sqrt(variance) / 2

    pools = nyquist_pools(surveys[0], _POOL_EDGES)
    pooled, pooled_relative_error = np.array([rms_pull(bins) for bins in pools]).T
    overall, overall_relative_error = rms_pull(np.concatenate(pools))
    return _Scatter(pooled, pooled_relative_error, overall, overall_relative_error)


def _draw_and_check_biases(
    axes: Axes, title: str, *, biased: tuple[str, PooledBias], unbiased: tuple[str, PooledBias]
) -> list[Claim]:
    """Draw the biases of two estimates, each given with its label, and check that only one is biased."""
    unbiased_label, small_bias = unbiased
    biased_label, large_bias = biased
    draw_bias_goals(axes)
    draw_reference_line(axes)
    for series, (label, bias) in enumerate((unbiased, biased)):
        draw_points(axes, series, _POOL_CENTRES, 100 * bias.value, 100 * bias.error, label=label)
    axes.set(xlabel=NYQUIST_LABEL, ylabel=RESIDUAL_LABEL, xlim=_POOL_EDGES[[0, -1]], title=title)
    axes.margins(y=0.15)
    axes.legend(loc="upper left" if large_bias.value[-1] > 0 else "lower left", frameon=True)

    return [
        *unbiased_checks(f"{title}, {unbiased_label}", small_bias),
        _biased_check(
            f"largest bias below {_POOL_EDGES[-1]} of Nyquist, {title}, {biased_label}", large_bias
        ),
    ]


def _biased_check(text: str, bias: PooledBias) -> Claim:
    return Check(
        text,
        paper=_GOALS_WHEN_BIASED * max(BIAS_GOALS.values()),
        ours=abs(bias.value).max(),
        tolerance=SIGMAS * bias.error.max(),
        basis="five times our goal of 1%, within 3 sigma",
        relation="at least",
    )


def _draw_and_check_errors(axes: Axes, surveys: Sequence[Result]) -> list[Claim]:
    """Draw the surveys' scatter over their errors. The bootstrap's should be right, and F⁻¹ too small."""
    quoted = _scatter(surveys, [result.covariance for result in surveys])
    naive = _scatter(surveys, [fisher_inverse(result).matrix for result in surveys])
    draw_reference_line(axes, 1)
    for series, (label, scatter) in enumerate((("bootstrap", quoted), ("$F^{-1}$", naive))):
        error = scatter.pooled * scatter.pooled_relative_error
        draw_points(axes, series, _POOL_CENTRES, scatter.pooled, error, label=label)
    title = f"{len(surveys)} surveys of {surveys[0].forests:,} quasars"
    axes.set(
        xlabel=NYQUIST_LABEL, ylabel="scatter / error", xlim=_POOL_EDGES[[0, -1]], ylim=(0, None), title=title
    )
    axes.legend(loc="lower left")

    errors_are_right = Check(
        f"scatter of {title} over their errors",
        paper=1,
        ours=quoted.overall,
        tolerance=SIGMAS * quoted.overall_relative_error,
        basis="1 if the errors are right, within 3 sigma",
    )
    fisher_is_too_small = Check(
        f"scatter of {title} over the root of 1 / F",
        paper=_CLEARLY_TOO_SMALL,
        ours=naive.overall,
        tolerance=SIGMAS * naive.overall * naive.overall_relative_error,
        basis="clearly above 1, within 3 sigma",
        relation="at least",
    )
    return [errors_are_right, fisher_is_too_small]
