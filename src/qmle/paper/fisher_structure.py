"""Figure 4: how the Fisher matrix couples z bins (paper, section 4)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.result import Result
from qmle.units import Array


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("sn2")
    k, z = result.bins.k_centres, result.bins.z_centres
    band = int(np.argmin(abs(k - paper["k"])))
    matrix = _between_z_bins(result, band)

    figure = Figure((COLUMN, 3.05))
    axes = figure.subplots()
    image = axes.pcolormesh(z, z, matrix, cmap="Blues", vmin=0, vmax=1)
    for i, j in np.argwhere((matrix > 0.005) & ~np.eye(len(z), dtype=bool)):
        axes.text(z[j], z[i], f"{matrix[i, j]:.2f}"[1:], ha="center", va="center", fontsize=6.5)
    figure.colorbar(image, label=r"$F_{ij} / \sqrt{F_{ii} F_{jj}}$", shrink=0.85)
    axes.set(xlabel="$z_j$", ylabel="$z_i$", xticks=z[::2], yticks=z[::2], aspect="equal")
    axes.set_title(f"$k = {k[band]:.4f}$ s km$^{{-1}}$")

    neighbours, second = np.nanmean(np.diag(matrix, 1)), np.nanmean(np.diag(_between_z_bins(result, 0), 2))
    rounding = "half of the one digit given"
    claims = [
        Claim("mean coupling of neighbouring z bins", paper["neighbours"], neighbours, 0.05, rounding),
        Claim(
            "the same for second neighbours at the lowest k",
            paper["second_neighbours_at_lowest_k"],
            second,
            0.005,
            rounding,
        ),
    ]
    return Outcome(claims, figure)


def _between_z_bins(result: Result, band: int) -> Array:
    block = result.fisher.reshape(result.bins.shape * 2)[:, band, :, band]
    scale = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), np.nan))
    return block / scale / scale[:, None]
