"""The bias on DESI-like spectra, whose resolution is a matrix. The paper leaves this open (section 5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.mocks.instrument import DESI_LIKE_PIXEL_ANGSTROM
from qmle.paper.claims import Check
from qmle.paper.drawing import RESIDUAL_LABEL, points, zero_line
from qmle.paper.statistics import true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.result import Result
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# The bias depends on k through its share of the Nyquist frequency, so bins are pooled by that.
_EDGES = np.linspace(0, 0.8, 17)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_TRUSTED_SHARE = 0.5


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The figure shows why the fiducial is cut at the Nyquist frequency. Only that default is checked."""
    cut, folded = inputs.result("matrix_cut"), inputs.result("matrix_folded")
    bias, _ = _pooled_bias(cut)
    check = Check(
        f"largest bias below half of Nyquist, {_label(cut)}",
        paper=0,
        ours=np.nanmax(abs(bias[_CENTRES < _TRUSTED_SHARE])),
        tolerance=0.01,
        basis="not in the paper; our goal of 1%",
    )
    return Outcome([check], _figure([cut, folded]))


def _label(result: Result) -> str:
    return f"fold_above_nyquist: {str(result.settings.resolution.fold_above_nyquist).lower()}"


def _figure(results: list[Result]) -> Figure:
    figure = Figure((COLUMN, 3.2))
    axes = figure.subplots()
    axes.fill_between([0, _TRUSTED_SHARE], -1, 1, color="0.9", lw=0, zorder=0)
    zero_line(axes)
    for series, result in enumerate(results):
        bias, error = _pooled_bias(result)
        points(axes, series, _CENTRES, 100 * bias, 100 * error, label=_label(result))
    axes.set(xlabel=r"$k / k_\mathrm{Nyquist}$", ylabel=RESIDUAL_LABEL, xlim=_EDGES[[0, -1]], ylim=(-15, 8))
    axes.set_title(f"{results[0].forests:,} spectra, all $z$")
    figure.legend(loc="outside lower center")
    return figure


def _pooled_bias(result: Result) -> tuple[Array, Array]:
    """The weighted mean of P / P_true − 1 between each pair of `_EDGES`, and its error."""
    truth = true_power(result)
    nyquist = np.pi * LYA_ANGSTROM * (1 + result.z) / (C_KMS * DESI_LIKE_PIXEL_ANGSTROM)
    pools = np.digitize(result.k / nyquist, _EDGES) - 1
    bias, error = np.full((2, len(_CENTRES)), np.nan)
    for pool in range(len(_CENTRES)):
        chosen = np.isfinite(result.power) & (pools == pool)
        if chosen.any():
            covariance = result.covariance[np.ix_(chosen, chosen)] / np.outer(truth[chosen], truth[chosen])
            weights = np.linalg.solve(covariance, np.ones(chosen.sum()))
            bias[pool] = weights @ (result.power / truth - 1)[chosen] / weights.sum()
            error[pool] = weights.sum() ** -0.5
    return bias, error
