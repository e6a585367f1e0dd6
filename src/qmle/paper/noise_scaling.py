"""F ∝ (S/N)⁴ where noise dominates (paper, section 4.5)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.drawing import redshift_colours, zero_line
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = {snr: inputs.result(f"sn{snr}") for snr in (1, 2, 4)}
    bins = results[1].bins
    diagonals = {snr: np.diag(result.fisher).reshape(bins.shape) for snr, result in results.items()}
    rows = np.arange(0, bins.shape[0], 4)

    figure = Figure((COLUMN, 2.8))
    axes, claims = figure.subplots(), []
    for snr, line in ((1, "-"), (2, "--")):
        exponent = np.log2(diagonals[2 * snr] / np.where(diagonals[snr] > 0, diagonals[snr], np.nan))
        for row, colour in zip(rows, redshift_colours(len(rows)), strict=True):
            label = f"$z = {bins.z_centres[row]:.1f}$" if snr == 1 else None
            axes.plot(bins.k_centres, exponent[row], line, color=colour, label=label)
        axes.plot([], [], line, color="k", label=f"S/N from {snr} to {2 * snr}")
        text = f"least exponent over z in the highest band, S/N from {snr} to {2 * snr}"
        claims.append(
            Claim(text, paper["exponent"], np.nanmin(exponent[:, -1]), 0.01 * paper["exponent"], "1%")
        )
    zero_line(axes, paper["exponent"])
    axes.set(
        xscale="log", xlabel=K_LABEL, ylabel=r"$\Delta \ln F_{\alpha\alpha}\, /\, \Delta \ln(\mathrm{S/N})$"
    )
    axes.legend(loc="lower right")
    return Outcome(claims, figure)
