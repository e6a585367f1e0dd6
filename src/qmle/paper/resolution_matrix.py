"""The bias on DESI-like spectra, whose resolution is a matrix. The paper leaves this open (section 5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import DESI_LIKE_PIXEL_ANGSTROM
from qmle.paper.claims import Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, zero_line
from qmle.paper.statistics import true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.result import Result
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# The bias depends on k through its share of the Nyquist frequency, so bins are pooled by that.
_EDGES = np.linspace(0, 0.8, 17)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    figure = Figure((COLUMN, 3.2))
    axes, claims = figure.subplots(), []
    axes.fill_between([0, 0.5], -1, 1, color="0.9", lw=0, zorder=0)
    zero_line(axes)
    for series, run in enumerate(("matrix_cut", "matrix_folded")):
        result = inputs.result(run)
        label = f"fold_above_nyquist: {str(result.settings.resolution.fold_above_nyquist).lower()}"
        bias, error = _pooled_bias(result)
        points(axes, series, _CENTRES, 100 * bias, 100 * error, label=label)
        text = f"largest bias below half of Nyquist, {label}"
        claims.append(
            Claim(text, 0, np.nanmax(abs(bias[_CENTRES < 0.5])), 0.01, "not in the paper; our goal of 1%")
        )
    axes.set(xlabel=r"$k / k_\mathrm{Nyquist}$", ylabel=RESIDUAL_LABEL, xlim=_EDGES[[0, -1]], ylim=(-15, 8))
    axes.set_title(f"{result.forests:,} spectra, all $z$")
    figure.legend(loc="outside lower center")
    return Outcome(claims, figure)


def _pooled_bias(result: Result) -> tuple[Array, Array]:
    """The weighted mean of P / P_true − 1 between each pair of `_EDGES`, and its error."""
    truth = true_power(result)
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (C_KMS * DESI_LIKE_PIXEL_ANGSTROM)
    pools = np.digitize(result.k / nyquist, _EDGES) - 1
    bias, error = np.full((2, len(_CENTRES)), np.nan)
    for pool in range(len(_CENTRES)):
        if (chosen := np.isfinite(result.power) & (pools == pool)).any():
            covariance = result.covariance[np.ix_(chosen, chosen)] / np.outer(truth[chosen], truth[chosen])
            weights = np.linalg.solve(covariance, np.ones(chosen.sum()))
            bias[pool] = weights @ (result.power / truth - 1)[chosen] / weights.sum()
            error[pool] = weights.sum() ** -0.5
    return bias, error
