"""The plots that come with every estimate. docs/reference/warnings.md explains the diagnostics."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from qmle.bins import Bins
from qmle.records.diagnostics import CHI2_EDGES, REST_EDGES, Diagnostics, Profile, observed_edges
from qmle.report.page import (
    BELOW,
    LEFT,
    PLAIN_DIMENSIONLESS_LABEL,
    PLAIN_K_LABEL,
    WIDTH,
    Page,
    draw_with_errors,
    log_limits,
    use_log_axis,
)
from qmle.report.style import MARKERS, blinded_mark, ordered_colours
from qmle.result import Result
from qmle.settings.input import MeanFluxCurve
from qmle.units import LOWEST_TRUSTED_K, LYA_ANGSTROM, TRUSTED_SHARE_OF_NYQUIST, Array
from qmle.wording import counted

_MOST_Z_BINS_IN_NOISE_PANEL = 5
_MOST_Z_BINS_IN_LEGEND = 28
_LEGEND_WIDTH = 0.95
# A shade is named only if it takes this share of the axis, which is the height of its text.
_NARROWEST_NAMED_SHADE = 0.035
# The correlation matrix is drawn on a square of this side in inches, which has a few more pixels than this.
_MATRIX_SIDE = 4.1
_MOST_MATRIX_CELLS = 600


def power_plot(result: Result) -> Page:
    """kP/π against k for each z bin, above its ratio to the fiducial. Bands not to be trusted are shaded."""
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
    drawn = np.isfinite(power)
    fiducial = np.where(drawn & (fiducial > 0), fiducial, np.nan)
    has_fiducial = bool(np.isfinite(fiducial).any())

    significant = power[power > 2 * error]
    is_logarithmic = len(significant) > 2
    bottom, top = (significant.min() / 2, significant.max() * 2) if is_logarithmic else (-np.inf, np.inf)
    hidden = int(np.sum(noisy | (power < bottom) | (power > top)))
    title = f"{_title(result)}, {_source_of_errors(result)} errors"
    if has_fiducial:
        title += "; dotted: fiducial"
    if hidden:
        title += f"; {counted(hidden, 'bin')} too noisy to draw, or off the scale"

    page = Page(title, height=(4.7 if has_fiducial else 3.3) + BELOW)
    width = WIDTH - LEFT - _LEGEND_WIDTH
    panels = [page.add_panel(LEFT, 0, width, 3.3)]
    if has_fiducial:
        panels.append(page.add_panel(LEFT, 3.4, width, 1.3))
        # Errors grow without bound towards the Nyquist frequency, and would flatten the other points.
        framed = np.where(k < _highest_trusted_k(result)[:, None], fiducial, np.nan)
        _frame_ratios(panels[1], power / framed, error / framed)
        panels[0].tick_params(labelbottom=False)
    if is_logarithmic:
        use_log_axis(panels[0], "y", bottom, top)
    panels[0].set_ylabel(PLAIN_DIMENSIONLESS_LABEL)
    panels[-1].set_xlabel(PLAIN_K_LABEL)

    rows = np.flatnonzero(drawn.any(axis=1))
    labelled = rows[:: 1 + (len(rows) - 1) // _MOST_Z_BINS_IN_LEGEND or 1]
    for number, (row, colour) in enumerate(zip(rows, ordered_colours(len(rows)), strict=True)):
        style = {"marker": MARKERS[number % len(MARKERS)], "color": colour}
        label = f"z = {bins.z_centres[row]:.3g}" if row in labelled else None
        draw_with_errors(panels[0], k, power[row], error[row], label=label, **style)
        if has_fiducial:
            panels[0].plot(k, fiducial[row], ":", color=colour)
            ratio, ratio_error = power[row] / fiducial[row], error[row] / fiducial[row]
            draw_with_errors(panels[1], k, ratio, ratio_error, ms=2, **style)
    for axes in panels:
        use_log_axis(axes, "x", *log_limits(k[drawn.any(axis=0)] if len(rows) else k))
        _shade_untrusted_bands(axes, result, rows, is_named=axes is panels[0])
    page.add_legend(panels[0], LEFT + width + 0.03, 0)
    return page


def correlation_plot(result: Result) -> Page:
    """The correlation matrix of the band powers, from their best covariance."""
    title = f"{_title(result)}, {_source_of_errors(result)} covariance; grey: no estimate"
    page = Page(title, height=_MATRIX_SIDE + BELOW, width=5.8)
    axes = page.add_panel(LEFT, 0, _MATRIX_SIDE, _MATRIX_SIDE)
    error = result.best_error
    block = math.ceil(len(error) / _MOST_MATRIX_CELLS)
    correlation = _strongest_of_blocks(result.best_covariance / error / error[:, None], block)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    extent = (0, block * len(correlation)) * 2
    # Colours in bytes are much quicker to scale to the page than numbers are.
    pixels = colours((correlation + 1) / 2, bytes=True)
    axes.imshow(pixels, origin="lower", extent=extent, interpolation="nearest", aspect="auto")
    nz, nk = result.bins.shape
    shown = np.arange(0, nz, 1 + nz // 10)
    ticks = (shown + 0.5) * nk
    labels = [f"{z:.3g}" for z in result.bins.z_centres[shown]]
    axes.set_xticks(ticks, labels)
    axes.set_yticks(ticks, labels)
    axes.set(xlabel="z bin, with k rising inside each", ylabel="z bin")

    scale = page.add_panel(LEFT + _MATRIX_SIDE + 0.72, 0, 0.15, _MATRIX_SIDE)
    steps = colours(np.linspace(0, 1, colours.N)[:, None], bytes=True)
    scale.imshow(steps, origin="lower", extent=(0, 1, -1, 1), interpolation="nearest", aspect="auto")
    meaning = "correlation" if block == 1 else f"the strongest correlation of each {block} × {block} bins"
    scale.set(xticks=[], yticks=[-1, -0.5, 0, 0.5, 1], ylabel=meaning)
    return page


def diagnostics_plot(result: Result, noise_power: Array, total_power: Array) -> Page:
    """A page of checks on the data: the forests' χ² and redshifts, the mean of δ, and the noise.

    `noise_power` is ½F⁻¹b and `total_power` is ½F⁻¹d, both in km/s.
    """
    verdict = "no warning"
    if result.warnings:
        verdict = f"{counted(len(result.warnings), 'warning')}: see summary.txt"
    height = 1.55
    step = height + BELOW
    page = Page(f"{counted(result.forests, 'forest')}, {verdict}", height=3 * step + 0.15)
    width = (WIDTH - 0.15) / 2 - LEFT
    chi2, by_z, observed, rest = (
        page.add_panel(left, top, width, height) for top in (0, step) for left in (LEFT, 2 * LEFT + width)
    )
    for axes in (by_z, observed, rest):
        axes.locator_params(nbins=5)
    diagnostics = result.sums.diagnostics
    if diagnostics is None:
        for axes in (chi2, observed, rest):
            _explain_empty_panel(axes, "not kept by the version\nthat made this result")
    else:
        _draw_chi2(chi2, diagnostics)
        _draw_mean(observed, diagnostics.profiles["observed"], observed_edges(result.bins))
        _draw_mean(rest, diagnostics.profiles["rest"], REST_EDGES)
        low, high = rest.get_xlim()
        if low < LYA_ANGSTROM < high:
            rest.axvline(LYA_ANGSTROM, color="C3", lw=0.8)
    chi2.set(xlabel="χ² / degrees of freedom", ylabel="forests")
    observed.set(xlabel="observed wavelength [Å]", ylabel="mean δ; grey: ±1σ")
    rest.set(xlabel="rest wavelength [Å]", ylabel="mean δ; grey: ±1σ")
    z_edges = np.linspace(*result.bins.z_range, result.bins.shape[0] + 1)
    by_z.stairs(result.sums.chunks_by_z, z_edges, fill=True)
    by_z.set(xlabel="z", ylabel="forests or chunks")

    noise_top, noise_width = 2 * step + 0.15, WIDTH - LEFT - _LEGEND_WIDTH
    noise = page.add_panel(LEFT, noise_top, noise_width, height)
    _draw_noise(noise, result, noise_power, total_power)
    page.add_legend(noise, LEFT + noise_width + 0.03, noise_top)
    return page


def mean_flux_plot(curve: MeanFluxCurve) -> Page:
    """The sample's mean flux and the curve that was fitted to it, with their ratio below."""
    depth = f"{curve.offset:.4f} {curve.tau0:+.4f} [(1 + z) / 4.5]^{curve.beta:.3f}"
    page = Page(f"−ln(mean flux) = {depth}", height=4.1 + BELOW)
    width = WIDTH - LEFT - 0.15
    above = page.add_panel(LEFT, 0, width, 3.0)
    below = page.add_panel(LEFT, 3.1, width, 1.0)
    z, flux, error = (np.array(values) for values in (curve.z, curve.flux, curve.error))
    smooth_z = np.linspace(z[0], z[-1], 200)
    draw_with_errors(above, z, flux, error, marker="o", label="the sample")
    above.plot(smooth_z, curve(smooth_z), label="fit")
    above.set_ylabel("mean flux")
    above.tick_params(labelbottom=False)
    page.add_legend(above, WIDTH - 1.3, 0.1)
    draw_with_errors(below, z, flux / curve(z) - 1, error / curve(z), marker="o")
    below.axhline(0, color="0.5", lw=0.6)
    below.set(xlabel="z", ylabel="sample / fit − 1", xlim=above.get_xlim())
    return page


def _highest_trusted_k(result: Result) -> Array:
    """Half the Nyquist frequency of each z bin, in s/km. It is infinite where the pixels are not known."""
    if result.pixel_widths is None:
        return np.full(result.bins.shape[0], np.inf)
    return np.nan_to_num(TRUSTED_SHARE_OF_NYQUIST * np.pi / result.pixel_widths, nan=np.inf)


def _frame_ratios(axes: Axes, ratio: Array, error: Array) -> None:
    """Prepare the panel of P / P_fid. Its range holds 1 and the error bars, but for far outliers."""
    known = np.isfinite(ratio) & np.isfinite(error)
    if known.any():
        ends = np.r_[(ratio - error)[known], (ratio + error)[known]]
        usual_low, usual_high = np.quantile(ends, [0.1, 0.9])
        reach = usual_high - usual_low
        low = min(max(ends.min(), usual_low - reach), 0.99)
        high = max(min(ends.max(), usual_high + reach), 1.01)
        margin = 0.05 * (high - low)
        axes.set_ylim(low - margin, high + margin)
    axes.axhline(1, color="k", lw=0.6)
    axes.locator_params("y", nbins=5)
    axes.set_ylabel("P / fiducial")


def _shade_untrusted_bands(axes: Axes, result: Result, rows: Array, *, is_named: bool) -> None:
    """Shade the lowest k, and the k above half the Nyquist frequency of the z bins `rows`.

    That frequency depends on z. The shade is pale where only some of the z bins have passed it.
    """
    left, right = axes.get_xlim()
    shades = [(left, LOWEST_TRUSTED_K, "0.88", "continuum errors")]
    if len(rows):
        limits = _highest_trusted_k(result)[rows]
        shades.append((limits.min(), right, "0.94", "above half of Nyquist"))
        shades.append((limits.max(), right, "0.88", ""))
    for low, high, grey, reason in shades:
        low, high = max(low, left), min(high, right)
        if low >= high:
            continue
        axes.axvspan(low, high, color=grey, lw=0, zorder=0)
        has_room = np.log(high / low) > _NARROWEST_NAMED_SHADE * np.log(right / left)
        if is_named and reason and has_room:
            place = (0.012, 0.98, "left", "top") if low == left else (0.988, 0.02, "right", "bottom")
            x, y, across, along = place
            words = f"not trusted: {reason}"
            style: dict[str, Any] = {"rotation": 90, "color": "0.3", "fontsize": 7}
            axes.text(x, y, words, ha=across, va=along, transform=axes.transAxes, **style)


def _strongest_of_blocks(matrix: Array, block: int) -> Array:
    """The entry farthest from zero in each square of `block` rows and columns. A mean would fade lines."""
    starts = np.arange(0, len(matrix), block)
    highest = np.fmax.reduceat(np.fmax.reduceat(matrix, starts, axis=1), starts, axis=0)
    lowest = np.fmin.reduceat(np.fmin.reduceat(matrix, starts, axis=1), starts, axis=0)
    return np.where(highest >= -lowest, highest, lowest)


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
    low = min(CHI2_EDGES[filled[0]], 0.5)
    high = max(CHI2_EDGES[filled[-1] + 1], 2)
    use_log_axis(axes, "x", low / 1.1, high * 1.1, most_ticks=5)
    use_log_axis(axes, "y", 0.7, max(2 * counts.max(), 2.5), most_ticks=5)
    axes.stairs(counts, CHI2_EDGES, fill=True)
    axes.axvline(1, color="k", lw=0.6)


def _draw_mean(axes: Axes, profile: Profile, edges: Array) -> None:
    """Draw the mean of δ against wavelength, over a band of ±1σ about zero."""
    if not profile.weight.any():
        _explain_empty_panel(axes, "the quasars' redshifts\nare not known")
        return
    centres = (edges[1:] + edges[:-1]) / 2
    error = profile.error(least_scatter=0)
    axes.fill_between(centres, -error, error, color="0.85", lw=0)
    axes.plot(centres, profile.mean, lw=0.8)
    axes.axhline(0, color="k", lw=0.6)


def _draw_noise(axes: Axes, result: Result, noise_power: Array, total_power: Array) -> None:
    """Draw the total power and the noise power in the z bins that hold the most forests."""
    bins = result.bins
    noise = noise_power.reshape(bins.shape)
    total = total_power.reshape(bins.shape)
    rows = np.flatnonzero((total > 0).any(axis=1))
    axes.set(xlabel=PLAIN_K_LABEL, ylabel="P [km/s]")
    if len(rows) == 0:
        _explain_empty_panel(axes, "no bin has a power")
        return
    fullest_first = rows[np.argsort(-result.sums.chunks_by_z[rows], kind="stable")]
    fullest = np.sort(fullest_first[:_MOST_Z_BINS_IN_NOISE_PANEL])
    use_log_axis(axes, "x", *log_limits(bins.k_centres[(total[fullest] > 0).any(axis=0)]))
    use_log_axis(axes, "y", *log_limits(np.r_[total[fullest], noise[fullest]], 1.4), most_ticks=5)
    for row, colour in zip(fullest, ordered_colours(len(fullest)), strict=True):
        label = f"z = {bins.z_centres[row]:.3g}"
        axes.plot(bins.k_centres, total[row], ".-", color=colour, lw=0.8, label=label)
        axes.plot(bins.k_centres, np.where(noise[row] > 0, noise[row], np.nan), "--", color=colour, lw=0.8)
    has_noise = (noise > 0).any()
    axes.set_title(
        "solid: total power; dashed: the noise that is subtracted" if has_noise else "no noise is subtracted"
    )
