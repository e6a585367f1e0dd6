"""A plain FFT estimator beside the optimal one."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.against_truth import (
    at_z,
    chi2_of,
    chi2_scatter,
    degrees_of_freedom,
    expected_chi2_check,
    true_power,
)
from qmle.paper.drawing import RESIDUAL_LABEL, draw_points, draw_reference_line, legend_below
from qmle.paper.fft import FftSums
from qmle.paper.study import SIGMAS, Claim, Inputs, Numbers, Outcome
from qmle.report.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.units import Array

# The figure shows the z bin nearest to this redshift, up to this k in s/km.
_SHOWN_Z = 2.4
_HIGHEST_SHOWN_K = 0.03


def fft_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """Compare the FFT estimator with the optimal one, on clean and on masked spectra (paper, section 5)."""
    results = {run: inputs.result(run) for run in ("clean", "masked")}
    ffts = {run: FftSums(**np.load(inputs.path(f"fft_{run}"))) for run in results}
    claims = []
    for run, result in results.items():
        dof = degrees_of_freedom(result)
        claims.append(expected_chi2_check(f"chi2 of QMLE, {run}", chi2_of(result), dof))
        claims.append(_fft_misses_claim(run, ffts[run], true_power(result)))
    return Outcome(claims, _draw_comparison(results, ffts))


def _fft_misses_claim(run: str, fft: FftSums, truth: Array) -> Claim:
    """The claim that the FFT's χ² against the truth is too large to be chance."""
    pulls = (fft.power - truth) / fft.error
    pulls = pulls[np.isfinite(pulls)]
    dof = len(pulls)
    return Claim(
        f"chi2 of the FFT against the same truth, {run}",
        paper=dof + SIGMAS * chi2_scatter(dof),
        ours=pulls @ pulls,
        tolerance=0,
        basis="the methods differ: 3 sigma above the degrees of freedom",
        relation="at least",
    )


def _draw_comparison(results: dict[str, Result], ffts: dict[str, FftSums]) -> Figure:
    figure = Figure((PAGE, 3.0))
    left, right = figure.subplots(1, 2)
    clean, fft = results["clean"], ffts["clean"]
    truth = true_power(clean)
    row = at_z(clean, _SHOWN_Z) & (clean.k < _HIGHEST_SHOWN_K)
    curves = {
        "QMLE": (clean.power, clean.error, truth),
        "FFT": (fft.power, fft.error, truth),
        "FFT, against the truth averaged over its modes": (fft.power, fft.error, fft.theory),
    }
    for series, (label, (power, error, reference)) in enumerate(curves.items()):
        residual = 100 * (power / reference - 1)
        residual_error = 100 * error / reference
        draw_points(left, series, clean.k[row], residual[row], residual_error[row], label=label)
    shifts = [results["masked"].power - clean.power, ffts["masked"].power - fft.power]
    for series, shift in enumerate(shifts):
        draw_points(right, series, clean.k[row], 100 * (shift / truth)[row])
    left.set(title=f"{clean.forests:,} clean spectra, $z = {_SHOWN_Z}$", ylabel=RESIDUAL_LABEL)
    right.set(title="The same spectra with masks", ylabel="change of $P$ [%]")
    for axes in (left, right):
        draw_reference_line(axes)
        axes.set(xscale="log", xlabel=K_LABEL)
    legend_below(figure, ncols=3)
    return figure
