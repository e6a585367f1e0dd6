"""Correlating exposures removes errors of the noise estimate. The paper leaves them open (section 5).

Each block of the mocks is a survey of its own. Its quasars share their geometries, so it costs little more
than their δ, and the study estimates them itself.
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
from qmle.inference.solve import invert_fisher, solve
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import MockSurvey
from qmle.mocks.delta_spectra import generate
from qmle.mocks.instrument import DESI_LIKE_PIXEL_ANGSTROM
from qmle.numerics.banded import transpose
from qmle.paper.against_truth import RESIDUAL_LABEL, points, true_power, zero_line
from qmle.paper.study import SIGMAS, Check, Claim, Inputs, Numbers, Outcome
from qmle.records.sums import Sums
from qmle.report.style import PAGE
from qmle.result import Result
from qmle.run.accumulate import accumulate
from qmle.settings import Settings, parse_settings
from qmle.settings.estimation import DEFAULT_REALIZATIONS
from qmle.units import C_KMS, LYA_ANGSTROM, Array

_GOAL = 0.01
# A bias of this many times the goal is "far off".
_FAR = 5
# Errors are clearly too small if the scatter is this many times larger.
_CLEARLY_TOO_SMALL = 1.5
# Bins are pooled by their share of the Nyquist frequency, on which the noise's share of the power depends.
_EDGES = np.linspace(0, 0.5, 6)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_NYQUIST_LABEL = r"$k / k_\mathrm{Nyquist}$"
_KEYS = {
    # The last band takes up what leaks from above half the Nyquist frequency.
    "k_bins": {"linear_count": 11, "linear_width": 0.0027, "log_count": 0},
    "z_bins": {"first": 2.3, "width": 0.2, "count": 3},
    "fiducial": {"model": "lognormal"},
    "resolution": {"source": "matrix"},
    "chunks": 2,
    "bootstrap": {"realizations": DEFAULT_REALIZATIONS},
    "keep_quasar_groups": False,
}


@dataclass(frozen=True, eq=False)
class _Bias:
    """P / P_true − 1 between each two of `_EDGES`, and its error."""

    value: Array
    error: Array


@dataclass(frozen=True, eq=False)
class _Scatter:
    """The rms over surveys of (P − P_true) / error, between each two of `_EDGES` and over all of them."""

    pooled: Array
    pooled_error: Array
    overall: float
    overall_error: float


def cross_exposure_study(inputs: Inputs, paper: Numbers) -> Outcome:
    misreported, shared = inputs.mocks("misreported_noise"), inputs.mocks("shared_noise")
    ordinary = parse_settings(_KEYS)
    by_night = parse_settings(_KEYS | {"cross_exposure": {"differ_in": ["night"]}})
    every_pair = parse_settings(_KEYS | {"cross_exposure": {"differ_in": []}})
    coadded, crossed = _sums_of_surveys(misreported, [ordinary, by_night])
    within_nights, across_nights = _sums_of_surveys(shared, [every_pair, by_night])
    assert shared.exposures is not None

    figure = Figure((PAGE, 3.0))
    left, middle, right = figure.subplots(1, 3)
    claims = _show_biases(
        left,
        f"σ misreported by {misreported.noise_error:.0%}",
        biased=("ordinary, on coadds", _bias(_result(coadded, ordinary))),
        unbiased=("across exposures", _bias(_result(crossed, by_night))),
    )
    claims += _show_biases(
        middle,
        f"{shared.exposures.shared_noise:.0%} of noise shared in a night",
        biased=("differ_in: []", _bias(_result(within_nights, every_pair))),
        unbiased=("differ_in: [night]", _bias(_result(across_nights, by_night))),
    )
    claims += _show_errors(right, [_result([sums], by_night) for sums in crossed])
    return Outcome(claims, figure)


def _sums_of_surveys(mocks: MockSurvey, all_settings: Sequence[Settings]) -> list[list[Sums]]:
    """For each of the settings, the sums of each survey. The ordinary estimator gets coadds."""
    sums: list[list[Sums]] = [[] for _ in all_settings]
    for block in blocks(mocks):
        exposures = list(generate(mocks, block))
        for found, settings in zip(sums, all_settings, strict=True):
            found.append(accumulate(exposures if settings.cross_exposure else [coadd(exposures)], settings))
    return sums


def coadd(exposures: Sequence[ForestStack]) -> ForestStack:
    """The inverse-variance mean of exposures on one grid, and of the rows of their resolution matrices."""
    ivars = np.array([stack.ivar for stack in exposures])
    total = ivars.sum(axis=0)
    shares = np.where(total > 0, ivars / np.where(total > 0, total, 1), 1 / len(exposures))
    deltas = np.zeros_like(exposures[0].deltas)
    rows = []
    for stack, share in zip(exposures, shares, strict=True):
        assert stack.resolution_matrix is not None
        deltas += share.astype(deltas.dtype) * stack.deltas
        rows.append(share * transpose(stack.resolution_matrix.T))
    return replace(
        exposures[0], deltas=deltas, ivar=total, resolution_matrix=transpose(np.sum(rows, axis=0)).T
    )


def _result(surveys: Sequence[Sums], settings: Settings) -> Result:
    terms = [sums.terms for sums in surveys if sums.terms is not None]
    return with_bootstrap(solve(reduce(add, surveys), settings), terms)


def _pools(result: Result) -> list[Array]:
    """The bins between each two of `_EDGES`."""
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (C_KMS * DESI_LIKE_PIXEL_ANGSTROM)
    pool = np.digitize(result.k / nyquist, _EDGES) - 1
    return [np.flatnonzero(np.isfinite(result.power) & (pool == n)) for n in range(len(_CENTRES))]


def _bias(result: Result) -> _Bias:
    truth = true_power(result)
    values, errors = [], []
    for bins in _pools(result):
        covariance = result.best_covariance[np.ix_(bins, bins)] / np.outer(truth[bins], truth[bins])
        weights = np.linalg.solve(covariance, np.ones(len(bins)))
        values.append(weights @ (result.power / truth - 1)[bins] / weights.sum())
        errors.append(weights.sum() ** -0.5)
    return _Bias(np.array(values), np.array(errors))


def _scatter(surveys: Sequence[Result], covariances: Sequence[Array]) -> _Scatter:
    def rms_pull(bins: Array) -> tuple[float, float]:
        squares, variance = [], 0.0
        for result, covariance in zip(surveys, covariances, strict=True):
            error = np.sqrt(np.diag(covariance)[bins])
            squares.append(np.mean(((result.power - true_power(result))[bins] / error) ** 2))
            correlation = covariance[np.ix_(bins, bins)] / np.outer(error, error)
            variance += 2 * np.mean(correlation**2) / len(surveys) ** 2
        rms = np.sqrt(np.mean(squares))
        return rms, np.sqrt(variance) / 2

    pools = _pools(surveys[0])
    pooled, pooled_error = np.array([rms_pull(bins) for bins in pools]).T
    return _Scatter(pooled, pooled_error, *rms_pull(np.concatenate(pools)))


def _show_biases(
    axes: Axes, title: str, *, biased: tuple[str, _Bias], unbiased: tuple[str, _Bias]
) -> list[Claim]:
    axes.axhspan(-100 * _GOAL, 100 * _GOAL, color="0.9", lw=0, zorder=0)
    zero_line(axes)
    for series, (label, bias) in enumerate((unbiased, biased)):
        points(axes, series, _CENTRES, 100 * bias.value, 100 * bias.error, label=label)
    axes.set(xlabel=_NYQUIST_LABEL, ylabel=RESIDUAL_LABEL, xlim=_EDGES[[0, -1]], title=title)
    axes.margins(y=0.15)
    axes.legend(loc="upper left" if biased[1].value[-1] > 0 else "lower left", frameon=True)

    text = f"largest bias below half of Nyquist, {title}"
    return [
        _unbiased_claim(f"{text}, {unbiased[0]}", unbiased[1]),
        _biased_claim(f"{text}, {biased[0]}", biased[1]),
    ]


def _unbiased_claim(text: str, bias: _Bias) -> Claim:
    tolerance = max(_GOAL, SIGMAS * bias.error.max())
    basis = "our goal of 1%, or 3 sigma where that is more"
    return Check(text, 0, abs(bias.value).max(), tolerance, basis)


def _biased_claim(text: str, bias: _Bias) -> Claim:
    basis = "five times our goal, within 3 sigma"
    return Check(text, _FAR * _GOAL, abs(bias.value).max(), SIGMAS * bias.error.max(), basis, "at least")


def _show_errors(axes: Axes, surveys: Sequence[Result]) -> list[Claim]:
    quoted = _scatter(surveys, [result.covariance for result in surveys])
    naive = _scatter(surveys, [invert_fisher(result.fisher, result.settings)[0] for result in surveys])
    zero_line(axes, 1)
    for series, (label, scatter) in enumerate((("bootstrap", quoted), ("$F^{-1}$", naive))):
        points(axes, series, _CENTRES, scatter.pooled, scatter.pooled * scatter.pooled_error, label=label)
    title = f"{len(surveys)} surveys of {surveys[0].forests:,} quasars"
    axes.set(
        xlabel=_NYQUIST_LABEL, ylabel="scatter / error", xlim=_EDGES[[0, -1]], ylim=(0, None), title=title
    )
    axes.legend(loc="lower left")
    right = Check(
        f"scatter of {title} over their errors",
        1,
        quoted.overall,
        SIGMAS * quoted.overall_error,
        "1 if the errors are right, within 3 sigma",
    )
    too_small = Check(
        f"scatter of {title} over the root of 1 / F",
        _CLEARLY_TOO_SMALL,
        naive.overall,
        SIGMAS * naive.overall * naive.overall_error,
        "clearly above 1, within 3 sigma",
        "at least",
    )
    return [right, too_small]
