"""The bootstrap's errors against the Fisher matrix's (paper, section 4)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.errors import QmleError
from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL

# The paper excepts the highest redshifts, where quasars are few.
_Z_BINS_EXCEPTED = 2


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("bootstrap")
    if result.bootstrap is None:
        raise QmleError("setting paper.runs.bootstrap: this study needs `bootstrap.realizations` above 0")
    bins, realizations = result.bins, result.settings.bootstrap.realizations
    # Unregularised, since the regularisation leans on the Fisher matrix.
    excess = (result.bootstrap.raw_error / result.error - 1).reshape(bins.shape)

    figure = Figure((COLUMN, 2.9))
    axes = figure.subplots()
    k_edges = np.maximum(bins.k_edges, bins.k_centres[0])
    z_edges = np.linspace(*bins.z_range, bins.shape[0] + 1)
    image = axes.pcolormesh(k_edges, z_edges, 100 * excess, cmap="RdBu_r", vmin=-10, vmax=10)
    figure.colorbar(
        image, label=r"$\sigma_\mathrm{bootstrap} / \sigma_\mathrm{Fisher} - 1$ [%]", extend="both"
    )
    axes.set(xscale="log", xlabel=K_LABEL, ylabel="$z$")
    axes.set_title(f"{realizations:,} realisations of {result.forests:,} spectra")

    compared = excess[:-_Z_BINS_EXCEPTED]
    scatter = 1 / np.sqrt(2 * realizations)
    claims = [
        Claim(
            "mean of bootstrap / Fisher error - 1, without the last two z bins",
            0,
            float(np.nanmean(compared)),
            paper["agreement"],
            "the paper's percent level",
        ),
        Claim(
            "its rms",
            0,
            np.sqrt(np.nanmean(compared**2)),
            paper["agreement"] + scatter,
            "the paper's percent level, plus the scatter of so many realisations",
        ),
    ]
    return Outcome(claims, figure)
