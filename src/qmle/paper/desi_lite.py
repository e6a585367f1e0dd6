"""The DESI-lite survey: Figure 2, its independent repeats and its bootstrap (paper, section 4)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qmle.errors import QmleError
from qmle.mocks.instrument import DESI_LITE_PIXEL_KMS, DESI_LITE_RESOLVING_POWER
from qmle.paper.against_truth import (
    at_z,
    chi2_of,
    degrees_of_freedom,
    fits_claim,
    same_chi2_claim,
    true_power,
    zero_line,
)
from qmle.paper.study import SIGMAS, Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, DIMENSIONLESS_LABEL, K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# MERGED: Figure 2: the power of 800,000 DESI-lite spectra (paper, section 4).

_BAND_WIDTH_AT_K_NOISE = 0.005
_PANELS_A_ROW = 3
# A panel of residuals reaches this many times its largest error below k_N.
_RESIDUAL_REACH = 4


def figure2(inputs: Inputs, paper: Numbers) -> Outcome:
    result = inputs.result("desi_lite")
    dof = degrees_of_freedom(result)
    full = chi2_of(result)
    pulls = (result.power - true_power(result)) / result.error
    diagonal = float(np.nansum(pulls**2))
    noise = inputs.mocks("desi_lite").noise
    k_bare = noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=False)
    k_noise = noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=True)
    band: dict[str, Any] = {"tolerance": _BAND_WIDTH_AT_K_NOISE, "basis": "the width of the band it lies in"}
    claims = [
        Claim("degrees of freedom", paper["dof"], dof, 0, "exact"),
        fits_claim("chi2 against its expectation", full, dof),
        same_chi2_claim("chi2 with the full Fisher matrix", paper["chi2"], full, dof),
        same_chi2_claim("chi2 from the diagonal", paper["chi2_diagonal"], diagonal, dof),
        Claim("k_N in s/km by the footnote, mean over z", paper["k_noise"], k_bare, **band),
        Check("the same for the power as the spectrograph passes it", paper["k_noise"], k_noise, **band),
        Claim(
            "delta chi of the first iteration",
            paper=paper["first_delta_chi"],
            ours=result.delta_chi,
            tolerance=SIGMAS / np.sqrt(2 * dof),
            basis="3 sigma of an rms of unit Gaussians",
        ),
    ]
    summary = rf"{result.forests:,} spectra: $\chi^2 = {full:.0f}$ for {dof} bins (diagonal: {diagonal:.0f})"
    return Outcome(claims, _draw_figure2(result, k_noise, summary))


def noise_scale(z: Array, noise: float, quasars: int, *, smoothed: bool) -> float:
    """k_N: where P, or P W² if `smoothed`, falls to the paper's (σ Δv / F̄)² / √N."""
    k = np.geomspace(0.005, 0.15, 400)
    window = spectrograph_window(k, resolution_sigma(DESI_LITE_RESOLVING_POWER), DESI_LITE_PIXEL_KMS)
    powers = flux_power(k, z) * (window**2 if smoothed else 1)
    levels = (noise * DESI_LITE_PIXEL_KMS / mean_flux(z)) ** 2 / np.sqrt(quasars)
    # The power falls with k, and `interp` wants it to rise.
    crossings = [np.interp(-level, -power, k) for level, power in zip(levels, powers, strict=True)]
    return float(np.mean(crossings))


def _draw_figure2(result: Result, k_noise: float, summary: str) -> Figure:
    redshifts = result.bins.z_centres
    rows = math.ceil(len(redshifts) / _PANELS_A_ROW)
    figure = Figure((PAGE, 0.7 + 1.95 * rows))
    grid = figure.subplots(2 * rows, _PANELS_A_ROW, sharex=True, height_ratios=(2, 1) * rows)
    figure.set_layout_engine("constrained", h_pad=0.01, hspace=0)
    for place, z in enumerate(redshifts):
        row, column = divmod(place, _PANELS_A_ROW)
        upper, lower = grid[2 * row : 2 * row + 2, column]
        _panel(upper, lower, result, z, k_noise)
        if column == 0:
            upper.set_ylabel(DIMENSIONLESS_LABEL)
            lower.set_ylabel(r"$\Delta P/P$ [%]")
        if place >= len(redshifts) - _PANELS_A_ROW:
            lower.set_xlabel(K_LABEL)
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=4, title=summary)
    return figure


def _panel(upper: Axes, lower: Axes, result: Result, z: float, k_noise: float) -> None:
    """One z bin: its power above, and its residuals below."""
    row = at_z(result, z)
    k = result.bins.k_centres
    power, error = result.power[row], result.error[row]
    truth = true_power(result)[row]
    limits = 0.75 * k[0], 1.15 * result.bins.k_edges[-1]
    fine = np.geomspace(*limits, 200)
    curve = fine * flux_power(fine, z) / np.pi
    upper.plot(fine, curve, ":", color="k", label="true power")
    signal = error < truth
    for chosen, colour, label in ((signal, "C0", "estimate"), (~signal, "0.65", "error above the power")):
        style: dict[str, Any] = {"fmt": "o", "color": colour, "lw": 0.7, "ms": 2.2}
        upper.errorbar(
            k[chosen], (k * power / np.pi)[chosen], (k * error / np.pi)[chosen], label=label, **style
        )
        lower.errorbar(k[chosen], 100 * (power / truth - 1)[chosen], 100 * (error / truth)[chosen], **style)
    noisy_label = f"$k > k_N = {k_noise:.3f}$ s km$^{{-1}}$"
    for axes in (upper, lower):
        axes.axvspan(k_noise, limits[1], color="0.92", lw=0, zorder=0, label=noisy_label)
    zero_line(lower)
    upper.set(xscale="log", yscale="log", xlim=limits, ylim=(3e-4, 0.9))
    upper.tick_params(axis="y", which="minor", labelleft=False)
    upper.text(0.05, 0.9, f"$z = {z:.1f}$", transform=upper.transAxes, va="top")
    reach = _RESIDUAL_REACH * 100 * np.max((error / truth)[k < k_noise])
    if np.isfinite(reach):
        lower.set_ylim(-reach, reach)
    lower.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))


# MERGED: The χ² of independent DESI-lite surveys (paper, section 4, footnote).


def independent_runs_study(inputs: Inputs, paper: Numbers) -> Outcome:
    results = inputs.results("desi_lite")
    values = np.array([chi2_of(result) for result in results])
    count = len(results)
    dof = degrees_of_freedom(results[0])
    sigma = np.sqrt(2 * dof)

    # The footnote itself says that the runs scatter round the degrees of freedom.
    claims = [replace(fits_claim(f"mean chi2 of {count} runs", values.mean(), dof, count), source="paper")]
    if count > 1:
        scatter = Check(
            "their scatter",
            paper=sigma,
            ours=values.std(ddof=1),
            tolerance=SIGMAS * sigma / np.sqrt(2 * (count - 1)),
            basis="that of a chi2 distribution, within 3 sigma",
        )
        claims.append(scatter)
    return Outcome(claims, _draw_independent_runs(values, dof, results[0].forests))


def _draw_independent_runs(values: Array, dof: int, forests: int) -> Figure:
    figure = Figure((COLUMN, 2.6))
    axes = figure.subplots()
    for sigmas, shade in ((2, "0.94"), (1, "0.85")):
        reach = sigmas * np.sqrt(2 * dof)
        label = rf"{dof} $\pm\ {sigmas}\sigma$"
        axes.axhspan(dof - reach, dof + reach, color=shade, lw=0, zorder=0, label=label)
    zero_line(axes, dof)
    runs = 1 + np.arange(len(values))
    axes.plot(runs, values, "o", ms=4)
    axes.set(xlabel=f"run of {forests:,} spectra", ylabel=r"$\chi^2$", xticks=runs)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


# MERGED: The bootstrap's errors against the Fisher matrix's (paper, section 4).

# The paper excepts the highest redshifts, where quasars are few.
_Z_BINS_EXCEPTED = 2


def bootstrap_errors_study(inputs: Inputs, paper: Numbers) -> Outcome:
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
    return Outcome(claims, _draw_bootstrap_errors(result, excess))


def _draw_bootstrap_errors(result: Result, excess: Array) -> Figure:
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
