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
    chi2_scatter,
    degrees_of_freedom,
    expected_chi2_check,
    same_chi2_claim,
    true_power,
)
from qmle.paper.drawing import draw_reference_line, legend_below
from qmle.paper.study import SIGMAS, Check, Claim, Inputs, Numbers, Outcome
from qmle.report.style import COLUMN, DIMENSIONLESS_LABEL, K_LABEL, PAGE
from qmle.result import Result
from qmle.theory.lognormal import flux_power, mean_flux
from qmle.units import Array, resolution_sigma, spectrograph_window

# Figure 2 marks k_N, above which noise dominates. The k band in which it lies is this wide, in s/km.
_BAND_WIDTH_AT_K_NOISE = 0.005
_FIGURE2_PANELS_PER_ROW = 3
# The axis of each panel of residuals reaches this many times the panel's largest error below k_N.
_FIGURE2_RESIDUAL_REACH = 4

# The paper does not compare the bootstrap's errors in the highest z bins, where quasars are few.
_BOOTSTRAP_Z_BINS_LEFT_OUT = 2


def figure2(inputs: Inputs, paper: Numbers) -> Outcome:
    """Figure 2: the power of 800,000 DESI-lite spectra against the truth (paper, section 4)."""
    result = inputs.result("desi_lite")
    dof = degrees_of_freedom(result)
    full = chi2_of(result)
    pulls = (result.power - true_power(result)) / result.error
    diagonal = float(np.nansum(pulls**2))
    noise = inputs.mocks("desi_lite").noise
    k_footnote = _noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=False)
    k_noise = _noise_scale(result.bins.z_centres, noise, paper["quasars_for_k_noise"], smoothed=True)
    band: dict[str, Any] = {"tolerance": _BAND_WIDTH_AT_K_NOISE, "basis": "the width of the band it lies in"}
    claims = [
        Claim("degrees of freedom", paper["dof"], dof, 0, "exact"),
        expected_chi2_check("chi2 against its expectation", full, dof),
        same_chi2_claim("chi2 with the full Fisher matrix", paper["chi2"], full, dof),
        same_chi2_claim("chi2 from the diagonal", paper["chi2_diagonal"], diagonal, dof),
        Claim("k_N in s/km by the footnote, mean over z", paper["k_noise"], k_footnote, **band),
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


def _noise_scale(z: Array, noise: float, quasars: int, *, smoothed: bool) -> float:
    """k_N in s/km, above which noise dominates, as a mean over the redshifts `z`.

    It is the k at which P falls to the paper's level (σ Δv / F̄)² / √N, for N quasars whose flux has the noise
    σ in pixels of width Δv. If `smoothed`, P W² takes the place of P, where W is the spectrograph's window.
    """
    k = np.geomspace(0.005, 0.15, 400)
    powers = flux_power(k, z)
    if smoothed:
        window = spectrograph_window(k, resolution_sigma(DESI_LITE_RESOLVING_POWER), DESI_LITE_PIXEL_KMS)
        powers = powers * window**2
    levels = (noise * DESI_LITE_PIXEL_KMS / mean_flux(z)) ** 2 / np.sqrt(quasars)
    # The power falls with k, but `interp` needs rising values, so both are negated.
    crossings = [np.interp(-level, -power, k) for level, power in zip(levels, powers, strict=True)]
    return float(np.mean(crossings))


def _draw_figure2(result: Result, k_noise: float, summary: str) -> Figure:
    redshifts = result.bins.z_centres
    rows = math.ceil(len(redshifts) / _FIGURE2_PANELS_PER_ROW)
    figure = Figure((PAGE, 0.7 + 1.95 * rows))
    grid = figure.subplots(2 * rows, _FIGURE2_PANELS_PER_ROW, sharex=True, height_ratios=(2, 1) * rows)
    figure.set_layout_engine("constrained", h_pad=0.01, hspace=0)
    for place, z in enumerate(redshifts):
        row, column = divmod(place, _FIGURE2_PANELS_PER_ROW)
        upper, lower = grid[2 * row : 2 * row + 2, column]
        _draw_figure2_z_bin(upper, lower, result, z, k_noise)
        if column == 0:
            upper.set_ylabel(DIMENSIONLESS_LABEL)
            lower.set_ylabel(r"$\Delta P/P$ [%]")
        if place >= len(redshifts) - _FIGURE2_PANELS_PER_ROW:
            lower.set_xlabel(K_LABEL)
    legend_below(figure, entries_of=upper, ncols=4, title=summary)
    return figure


def _draw_figure2_z_bin(upper: Axes, lower: Axes, result: Result, z: float, k_noise: float) -> None:
    """Draw the power of one z bin in `upper`, and its residuals in percent in `lower`."""
    row = at_z(result, z)
    k = result.bins.k_centres
    power, error = result.power[row], result.error[row]
    truth = true_power(result)[row]
    limits = 0.75 * k[0], 1.15 * result.bins.k_edges[-1]
    fine_k = np.geomspace(*limits, 200)
    curve = fine_k * flux_power(fine_k, z) / np.pi
    upper.plot(fine_k, curve, ":", color="k", label="true power")
    dimensionless, dimensionless_error = k * power / np.pi, k * error / np.pi
    residual, residual_error = 100 * (power / truth - 1), 100 * (error / truth)
    detected = error < truth
    for chosen, colour, label in ((detected, "C0", "estimate"), (~detected, "0.65", "error above the power")):
        style: dict[str, Any] = {"fmt": "o", "color": colour, "lw": 0.7, "ms": 2.2}
        upper.errorbar(k[chosen], dimensionless[chosen], dimensionless_error[chosen], label=label, **style)
        lower.errorbar(k[chosen], residual[chosen], residual_error[chosen], **style)
    noisy_label = f"$k > k_N = {k_noise:.3f}$ s km$^{{-1}}$"
    for axes in (upper, lower):
        axes.axvspan(k_noise, limits[1], color="0.92", lw=0, zorder=0, label=noisy_label)
    draw_reference_line(lower)
    upper.set(xscale="log", yscale="log", xlim=limits, ylim=(3e-4, 0.9))
    upper.tick_params(axis="y", which="minor", labelleft=False)
    upper.text(0.05, 0.9, f"$z = {z:.1f}$", transform=upper.transAxes, va="top")
    reach = _FIGURE2_RESIDUAL_REACH * 100 * np.max((error / truth)[k < k_noise])
    if np.isfinite(reach):
        lower.set_ylim(-reach, reach)
    lower.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))


def independent_runs_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The χ² of independent repeats of the DESI-lite survey (paper, section 4, footnote)."""
    results = inputs.results("desi_lite")
    values = np.array([chi2_of(result) for result in results])
    count = len(results)
    dof = degrees_of_freedom(results[0])
    sigma = chi2_scatter(dof)

    mean = expected_chi2_check(f"mean chi2 of {count} runs", values.mean(), dof, count)
    # This counts as the paper's claim: its footnote says that the runs scatter round the degrees of freedom.
    claims = [replace(mean, source="paper")]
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
        reach = sigmas * chi2_scatter(dof)
        label = rf"{dof} $\pm\ {sigmas}\sigma$"
        axes.axhspan(dof - reach, dof + reach, color=shade, lw=0, zorder=0, label=label)
    draw_reference_line(axes, dof)
    runs = 1 + np.arange(len(values))
    axes.plot(runs, values, "o", ms=4)
    axes.set(xlabel=f"run of {forests:,} spectra", ylabel=r"$\chi^2$", xticks=runs)
    legend_below(figure, ncols=2)
    return figure


def bootstrap_errors_study(inputs: Inputs, paper: Numbers) -> Outcome:
    """The bootstrap's errors against those from the Fisher matrix (paper, section 4)."""
    result = inputs.result("bootstrap")
    if result.bootstrap is None:
        raise QmleError("setting paper.runs.bootstrap: this study needs `bootstrap.realizations` above 0")
    # The raw errors are compared, because the regularised ones themselves depend on the Fisher matrix.
    excess = (result.bootstrap.raw_error / result.error - 1).reshape(result.bins.shape)
    compared = excess[:-_BOOTSTRAP_Z_BINS_LEFT_OUT]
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
