"""The plots that come with every estimate. docs/checks.md explains the diagnostics."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.bins import Bins
from qmle.records.diagnostics import CHI2_EDGES, REST_EDGES, Diagnostics, Profile, observed_edges
from qmle.report.style import DIMENSIONLESS_LABEL, K_LABEL, MARKERS, PAGE, blinded_mark, ordered_colours
from qmle.result import Result
from qmle.settings.input import MeanFluxCurve
from qmle.units import LYA_ANGSTROM, Array
from qmle.wording import counted

_MOST_Z_BINS_IN_NOISE_PANEL = 5


def power_plot(result: Result) -> Figure:
    """kP/π against k for each z bin, with the fiducial dotted."""
    figure = Figure((PAGE, 4.6))
    axes = figure.subplots()
    bins = result.bins
    k = bins.k_centres
    power = _dimensionless(result.power, bins)
    fiducial = _dimensionless(result.p_fid, bins)
    error = _dimensionless(result.best_error, bins)
    # Bins that are all noise would hide the rest, so they are left out, unless there is little else.
    noisy = error > np.where(fiducial > 0, fiducial, abs(power) / 2)
    if (np.isfinite(power) & ~noisy).sum() < 3:
        noisy[:] = False
    power = np.where(noisy, np.nan, power)

    rows = np.flatnonzero(np.isfinite(power).any(axis=1))
    for number, (row, colour) in enumerate(zip(rows, ordered_colours(len(rows)), strict=True)):
        label = f"$z = {bins.z_centres[row]:.3g}$"
        marker = MARKERS[number % len(MARKERS)]
        axes.errorbar(k, power[row], error[row], fmt=marker, color=colour, lw=0.6, label=label)
        axes.plot(k, np.where(np.isfinite(power[row]), fiducial[row], np.nan), ":", color=colour)
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=DIMENSIONLESS_LABEL)
    significant = power[power > 2 * error]
    if len(significant) > 2:
        axes.set(ylim=(significant.min() / 5, significant.max() * 2), yscale="log")

    bottom, top = axes.get_ylim()
    hidden = int(np.sum(noisy | (power < bottom) | (power > top)))
    off_scale = f"; {counted(hidden, 'bin')} too noisy to draw, or off the scale" if hidden else ""
    axes.set_title(f"{_title(result)}, {_source_of_errors(result)} errors; dotted: fiducial{off_scale}")
    if len(rows):
        figure.legend(loc="outside right center", ncols=1 + len(rows) // 25)
    return figure


def correlation_plot(result: Result) -> Figure:
    """The correlation matrix of the band powers, from their best covariance."""
    figure = Figure((5.6, 4.8))
    axes = figure.subplots()
    error = result.best_error
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    correlation = result.best_covariance / error / error[:, None]
    image = axes.imshow(correlation, colours, vmin=-1, vmax=1, origin="lower")
    figure.colorbar(image, label="correlation")
    nz, nk = result.bins.shape
    shown = np.arange(0, nz, 1 + nz // 16)
    ticks = (shown + 0.5) * nk - 0.5
    labels = [f"{z:.3g}" for z in result.bins.z_centres[shown]]
    axes.set(xticks=ticks, yticks=ticks, xticklabels=labels, yticklabels=labels)
    axes.set(xlabel="$z$ bin, with $k$ rising inside each", ylabel="$z$ bin")
    axes.set_title(f"{_title(result)}, {_source_of_errors(result)} covariance; grey: no estimate")
    return figure


def diagnostics_plot(result: Result, noise_power: Array, total_power: Array) -> Figure:
    """A page of checks on the data: the forests' χ² and redshifts, the mean of δ, and the noise.

    `noise_power` is ½F⁻¹b and `total_power` is ½F⁻¹d, both in km/s.
    """
    figure = Figure((PAGE, 6.4))
    panels = figure.subplot_mosaic([["chi2", "z"], ["observed", "rest"], ["noise", "noise"]])
    diagnostics = result.sums.diagnostics
    if diagnostics is None:
        for name in ("chi2", "observed", "rest"):
            _explain_empty_panel(panels[name], "not kept by the version\nthat made this result")
    else:
        _draw_chi2(panels["chi2"], diagnostics)
        _draw_mean(panels["observed"], diagnostics.profiles["observed"], observed_edges(result.bins))
        _draw_mean(panels["rest"], diagnostics.profiles["rest"], REST_EDGES)
        low, high = panels["rest"].get_xlim()
        if low < LYA_ANGSTROM < high:
            panels["rest"].axvline(LYA_ANGSTROM, color="C3", lw=0.8)
    panels["chi2"].set(xlabel=r"$\chi^2$ / degrees of freedom", ylabel="forests")
    panels["observed"].set(xlabel="observed wavelength [Å]", ylabel=r"mean $\delta$")
    panels["rest"].set(xlabel="rest wavelength [Å]", ylabel=r"mean $\delta$")
    panels["z"].bar(result.bins.z_centres, result.sums.chunks_by_z, 0.9 * result.bins.z_width)
    panels["z"].set(xlabel="$z$", ylabel="forests or chunks")
    _draw_noise(panels["noise"], result, noise_power, total_power)
    verdict = "no warning"
    if result.warnings:
        verdict = f"{counted(len(result.warnings), 'warning')}: see summary.txt"
    figure.suptitle(f"{counted(result.forests, 'forest')}, {verdict}")
    return figure


def mean_flux_plot(curve: MeanFluxCurve) -> Figure:
    """The sample's mean flux and the curve that was fitted to it, with their ratio below."""
    figure = Figure((PAGE, 4.6))
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    z, flux, error = (np.array(values) for values in (curve.z, curve.flux, curve.error))
    smooth_z = np.linspace(z[0], z[-1], 200)
    above.errorbar(z, flux, error, fmt="o", lw=0.6, label="the sample")
    above.plot(smooth_z, curve(smooth_z), label="fit")
    depth = rf"{curve.offset:.4f} {curve.tau0:+.4f}\,[(1 + z)/4.5]^{{{curve.beta:.3f}}}"
    above.set(ylabel=r"$\bar F$", title=rf"$-\ln \bar F = {depth}$")
    above.legend()
    below.errorbar(z, flux / curve(z) - 1, error / curve(z), fmt="o", lw=0.6)
    below.axhline(0, color="0.5", lw=0.6)
    below.set(xlabel="$z$", ylabel="sample / fit − 1")
    return figure


def _dimensionless(power: Array, bins: Bins) -> Array:
    """kP/π of a flat power, shape (Nz, Nk)."""
    return (bins.k / np.pi * power).reshape(bins.shape)


def _title(result: Result) -> str:
    return blinded_mark(result.blinded) + counted(result.forests, "forest")


def _source_of_errors(result: Result) -> str:
    return "Fisher" if result.bootstrap is None else "bootstrap"


def _explain_empty_panel(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color="0.4")
    axes.set(xticks=[], yticks=[])


def _draw_chi2(axes: Axes, diagnostics: Diagnostics) -> None:
    """Draw the histogram of the forests' χ² per degree of freedom."""
    counts = diagnostics.chi2_counts
    filled = np.flatnonzero(counts)
    if len(filled) == 0:
        _explain_empty_panel(axes, "not measured")
        return
    axes.stairs(counts, CHI2_EDGES, fill=True)
    axes.axvline(1, color="k", lw=0.6)
    low = min(CHI2_EDGES[filled[0]], 0.5)
    high = max(CHI2_EDGES[filled[-1] + 1], 2)
    axes.set(xscale="log", yscale="log", xlim=(low / 1.1, high * 1.1), ylim=(0.5, 2 * counts.max()))
    ticks = [tick for tick in (0.01, 0.1, 0.5, 1, 2, 10, 100) if low <= tick <= high]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def _draw_mean(axes: Axes, profile: Profile, edges: Array) -> None:
    """Draw the mean of δ against wavelength, over a band of ±1σ about zero."""
    if not profile.weight.any():
        _explain_empty_panel(axes, "the quasars' redshifts\nare not known")
        return
    centres = (edges[1:] + edges[:-1]) / 2
    error = profile.error(least_scatter=0)
    axes.fill_between(centres, -error, error, color="0.85", lw=0, label=r"$\pm 1\sigma$")
    axes.plot(centres, profile.mean, lw=0.8)
    axes.axhline(0, color="k", lw=0.6)
    axes.legend()


def _draw_noise(axes: Axes, result: Result, noise_power: Array, total_power: Array) -> None:
    """Draw the total power and the noise power in the z bins that hold the most forests."""
    bins = result.bins
    noise = noise_power.reshape(bins.shape)
    total = total_power.reshape(bins.shape)
    rows = np.flatnonzero((total > 0).any(axis=1))
    axes.set(xlabel=K_LABEL, ylabel="$P$ [km s$^{-1}$]")
    if len(rows) == 0:
        _explain_empty_panel(axes, "no bin has a power")
        return
    fullest_first = rows[np.argsort(-result.sums.chunks_by_z[rows], kind="stable")]
    fullest = np.sort(fullest_first[:_MOST_Z_BINS_IN_NOISE_PANEL])
    for row, colour in zip(fullest, ordered_colours(len(fullest)), strict=True):
        label = f"$z = {bins.z_centres[row]:.3g}$"
        axes.plot(bins.k_centres, total[row], ".-", color=colour, lw=0.8, label=label)
        axes.plot(bins.k_centres, np.where(noise[row] > 0, noise[row], np.nan), "--", color=colour, lw=0.8)
    axes.set(xscale="log", yscale="log")
    has_noise = (noise > 0).any()
    axes.set_title(
        "solid: total power; dashed: the noise that is subtracted" if has_noise else "no noise is subtracted"
    )
    axes.legend(ncols=len(fullest))
