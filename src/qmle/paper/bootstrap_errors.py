"""The bootstrap's errors against the Fisher matrix's (paper, section 4)."""

import numpy as np
from matplotlib.figure import Figure

from qmle.errors import QmleError
from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.plots.style import COLUMN, K_LABEL
from qmle.result import Result
from qmle.units import Array

# The paper excepts the highest redshifts, where quasars are few.
_Z_BINS_EXCEPTED = 2


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("bootstrap")
    if result.bootstrap is None:
        raise QmleError("setting paper.runs.bootstrap: this study needs `bootstrap.realizations` above 0")
    # Unregularised, since the regularisation leans on the Fisher matrix.
    excess = (result.bootstrap.raw_error / result.error - 1).reshape(result.bins.shape)
    compared = excess[:-_Z_BINS_EXCEPTED]
    scatter = 1 / np.sqrt(2 * result.settings.bootstrap.realizations)
    claims = [
        Claim(
            "mean of bootstrap / Fisher error - 1, without the last two z bins",
            paper=0,
            ours=float(np.nanmean(compared)),
            tolerance=paper["agreement"],
            basis="the paper's percent level",
        ),
        Claim(
            "its rms",
            paper=0,
            ours=np.sqrt(np.nanmean(compared**2)),
            tolerance=paper["agreement"] + scatter,
            basis="the paper's percent level, plus the scatter of so many realisations",
        ),
    ]
    return Outcome(claims, _figure(result, excess))


def _figure(result: Result, excess: Array) -> Figure:
    bins = result.bins
    figure = Figure((COLUMN, 2.9))
    axes = figure.subplots()
    k_edges = np.maximum(bins.k_edges, bins.k_centres[0])  # A logarithmic axis cannot start at 0.
    z_edges = np.linspace(*bins.z_range, bins.shape[0] + 1)
    image = axes.pcolormesh(k_edges, z_edges, 100 * excess, cmap="RdBu_r", vmin=-10, vmax=10)
    label = r"$\sigma_\mathrm{bootstrap} / \sigma_\mathrm{Fisher} - 1$ [%]"
    figure.colorbar(image, label=label, extend="both")
    axes.set(xscale="log", xlabel=K_LABEL, ylabel="$z$")
    axes.set_title(f"{result.settings.bootstrap.realizations:,} realisations of {result.forests:,} spectra")
    return figure
