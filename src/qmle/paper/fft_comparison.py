"""An FFT estimator beside the optimal one, on the same clean and masked spectra (paper, section 5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.estimator.fft import FftSums
from qmle.paper.claims import SIGMAS, Claim
from qmle.paper.drawing import RESIDUAL_LABEL, points, zero_line
from qmle.paper.statistics import at_z, chi2_of, degrees_of_freedom, fits_claim, true_power
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import K_LABEL, PAGE

_SHOWN_Z, _HIGHEST_K = 2.4, 0.03


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    figure = Figure((PAGE, 3.0))
    claims = []
    for axes, run in zip(figure.subplots(1, 2, sharey=True), ("clean", "masked"), strict=True):
        result = inputs.result(run)
        with np.load(inputs.path(f"fft_{run}")) as arrays:
            fft = FftSums(**arrays)
        truth, row = true_power(result), at_z(result, _SHOWN_Z) & (result.k < _HIGHEST_K)
        curves = {
            "QMLE": (result.power, result.error, truth),
            "FFT": (fft.power, fft.error, truth),
            "FFT, against the truth averaged over its modes": (fft.power, fft.error, fft.theory),
        }
        for series, (label, (power, error, reference)) in enumerate(curves.items()):
            points(
                axes,
                series,
                result.k[row],
                100 * (power / reference - 1)[row],
                100 * (error / reference)[row],
                label=label,
            )
        zero_line(axes)
        axes.set(xscale="log", xlabel=K_LABEL, title=f"{result.forests:,} {run} spectra, $z = {_SHOWN_Z}$")

        pulls = ((fft.power - truth) / fft.error)[np.isfinite(fft.error)]
        misfit = len(pulls) + SIGMAS * np.sqrt(2 * len(pulls))
        claims += [
            fits_claim(f"chi2 of QMLE, {run}", chi2_of(result), degrees_of_freedom(result)),
            Claim(
                f"chi2 of the FFT against the same truth, {run}",
                misfit,
                pulls @ pulls,
                0,
                "the methods differ: 3 sigma above the degrees of freedom",
                "at least",
            ),
        ]
    figure.axes[0].set_ylabel(RESIDUAL_LABEL)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return Outcome(claims, figure)
