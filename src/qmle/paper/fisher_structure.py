"""Figure 4: how the Fisher matrix couples z bins (paper, section 4)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN
from qmle.result import Result
from qmle.units import Array

# Weaker couplings would be printed as .00.
_LEAST_LABELLED = 0.005


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("sn2")
    band = int(np.argmin(abs(result.bins.k_centres - paper["k"])))
    coupling = _between_z_bins(result, band)
    at_lowest_k = _between_z_bins(result, 0)
    claims = [
        Claim(
            "mean coupling of neighbouring z bins",
            paper=paper["neighbours"],
            ours=np.nanmean(np.diag(coupling, 1)),
            tolerance=0.05,
            basis="half of the one digit given",
        ),
        Claim(
            "the same for second neighbours at the lowest k",
            paper=paper["second_neighbours_at_lowest_k"],
            ours=np.nanmean(np.diag(at_lowest_k, 2)),
            tolerance=0.005,
            basis="half of the one digit given",
        ),
    ]
    return Outcome(claims, _figure(coupling, result.bins.z_centres, result.bins.k_centres[band]))


def _between_z_bins(result: Result, band: int) -> Array:
    """F_ij / √(F_ii F_jj) within one k band, shape (z bins, z bins)."""
    shape = result.bins.shape
    block = result.fisher.reshape(*shape, *shape)[:, band, :, band]
    scale = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), np.nan))
    return block / scale / scale[:, None]


def _figure(coupling: Array, z: Array, k: float) -> Figure:
    figure = Figure((COLUMN, 3.05))
    axes = figure.subplots()
    image = axes.pcolormesh(z, z, coupling, cmap="Blues", vmin=0, vmax=1)
    off_diagonal = ~np.eye(len(z), dtype=bool)
    for i, j in np.argwhere((coupling > _LEAST_LABELLED) & off_diagonal):
        label = f"{coupling[i, j]:.2f}".removeprefix("0")
        axes.text(z[j], z[i], label, ha="center", va="center", fontsize=6.5)
    figure.colorbar(image, label=r"$F_{ij} / \sqrt{F_{ii} F_{jj}}$", shrink=0.85)
    axes.set(xlabel="$z_j$", ylabel="$z_i$", xticks=z[::2], yticks=z[::2], aspect="equal")
    axes.set_title(f"$k = {k:.4f}$ s km$^{{-1}}$")
    return figure
