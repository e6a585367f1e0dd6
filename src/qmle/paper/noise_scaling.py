"""F ∝ (S/N)⁴ where noise dominates (paper, section 4.5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.bins import Bins
from qmle.paper.claims import Claim
from qmle.paper.drawing import redshift_colours, zero_line
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.units import Array

_LINE_BY_SNR = {1: "-", 2: "--"}
_Z_BINS_APART = 4


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = {snr: inputs.result(f"sn{snr}") for snr in (1, 2, 4)}
    bins = results[1].bins
    diagonals = {snr: np.diag(result.fisher).reshape(bins.shape) for snr, result in results.items()}
    # For each S/N, the power of S/N by which F grows when that doubles. Shape (z bins, k bands).
    exponents = {
        snr: np.log2(diagonals[2 * snr] / np.where(diagonals[snr] > 0, diagonals[snr], np.nan))
        for snr in _LINE_BY_SNR
    }
    claims = [
        Claim(
            f"least exponent over z in the highest band, S/N from {snr} to {2 * snr}",
            paper=paper["exponent"],
            ours=np.nanmin(exponent[:, -1]),
            tolerance=0.01 * paper["exponent"],
            basis="1%",
        )
        for snr, exponent in exponents.items()
    ]
    return Outcome(claims, _figure(bins, exponents, paper["exponent"]))


def _figure(bins: Bins, exponents: dict[int, Array], limit: float) -> Figure:
    figure = Figure((COLUMN, 2.8))
    axes = figure.subplots()
    rows = np.arange(0, bins.shape[0], _Z_BINS_APART)
    for snr, line in _LINE_BY_SNR.items():
        for row, colour in zip(rows, redshift_colours(len(rows)), strict=True):
            label = f"$z = {bins.z_centres[row]:.1f}$" if snr == 1 else None
            axes.plot(bins.k_centres, exponents[snr][row], line, color=colour, label=label)
        axes.plot([], [], line, color="k", label=f"S/N from {snr} to {2 * snr}")
    zero_line(axes, limit)
    label = r"$\Delta \ln F_{\alpha\alpha}\, /\, \Delta \ln(\mathrm{S/N})$"
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=label)
    axes.legend(loc="lower right")
    return figure
