"""An FFT estimator beside the optimal one, on the same clean and masked spectra (paper, section 5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, zero_line
from qmle.paper.fft import FftSums
from qmle.paper.statistics import at_z, chi2_of, degrees_of_freedom, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import K_LABEL, PAGE
from qmle.result import Result
from qmle.units import Array

_SHOWN_Z = 2.4
_HIGHEST_K = 0.03


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = {run: inputs.result(run) for run in ("clean", "masked")}
    ffts = {run: FftSums(**np.load(inputs.path(f"fft_{run}"))) for run in results}
    claims = []
    for run, result in results.items():
        claims.append(fits_claim(f"chi2 of QMLE, {run}", chi2_of(result), degrees_of_freedom(result)))
        claims.append(_fft_misses_claim(run, ffts[run], true_power(result)))
    return Outcome(claims, _figure(results, ffts))


def _fft_misses_claim(run: str, fft: FftSums, truth: Array) -> Claim:
    pulls = (fft.power - truth) / fft.error
    pulls = pulls[np.isfinite(pulls)]
    return Claim(
        f"chi2 of the FFT against the same truth, {run}",
        paper=len(pulls) + SIGMAS * np.sqrt(2 * len(pulls)),
        ours=pulls @ pulls,
        tolerance=0,
        basis="the methods differ: 3 sigma above the degrees of freedom",
        relation="at least",
    )


def _figure(results: dict[str, Result], ffts: dict[str, FftSums]) -> Figure:
    figure = Figure((PAGE, 3.0))
    left, right = figure.subplots(1, 2)
    clean, fft = results["clean"], ffts["clean"]
    truth = true_power(clean)
    row = at_z(clean, _SHOWN_Z) & (clean.k < _HIGHEST_K)
    curves = {
        "QMLE": (clean.power, clean.error, truth),
        "FFT": (fft.power, fft.error, truth),
        "FFT, against the truth averaged over its modes": (fft.power, fft.error, fft.theory),
    }
    for series, (label, (power, error, reference)) in enumerate(curves.items()):
        residual = 100 * (power / reference - 1)
        points(left, series, clean.k[row], residual[row], (100 * error / reference)[row], label=label)
    shifts = [results["masked"].power - clean.power, ffts["masked"].power - fft.power]
    for series, shift in enumerate(shifts):
        points(right, series, clean.k[row], 100 * (shift / truth)[row])
    left.set(title=f"{clean.forests:,} clean spectra, $z = {_SHOWN_Z}$", ylabel=RESIDUAL_LABEL)
    right.set(title="The same spectra with masks", ylabel="change of $P$ [%]")
    for axes in (left, right):
        zero_line(axes)
        axes.set(xscale="log", xlabel=K_LABEL)
    figure.legend(loc="outside lower center", ncols=3)
    return figure
