"""The plots that come with every estimate."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from qmle.plots.style import DIMENSIONLESS_LABEL, K_LABEL, MARKERS, PAGE
from qmle.result import Result
from qmle.wording import counted


def power_plot(result: Result) -> Figure:
    figure = Figure((PAGE, 4.6))
    axes = figure.subplots()
    bins = result.bins
    k, factor = bins.k_centres, bins.k / np.pi
    power, fiducial = ((factor * p).reshape(bins.shape) for p in (result.power, result.p_fid))
    error = (factor * result.best_error).reshape(bins.shape)
    # Bins that are all noise would hide the rest, unless there is nothing else.
    noisy = error > np.where(fiducial > 0, fiducial, abs(power) / 2)
    if (np.isfinite(power) & ~noisy).sum() < 3:
        noisy[:] = False
    power = np.where(noisy, np.nan, power)
    rows = np.flatnonzero(np.isfinite(power).any(axis=1))
    for n, (row, colour) in enumerate(
        zip(rows, colormaps["viridis"](np.linspace(0, 0.9, len(rows))), strict=True)
    ):
        label = f"$z = {bins.z_centres[row]:.3g}$"
        axes.errorbar(
            k, power[row], error[row], fmt=MARKERS[n % len(MARKERS)], color=colour, lw=0.6, label=label
        )
        axes.plot(k, np.where(np.isfinite(power[row]), fiducial[row], np.nan), ":", color=colour)
    axes.set(xscale="log", xlabel=K_LABEL, ylabel=DIMENSIONLESS_LABEL)
    significant = power[power > 2 * error]
    if len(significant) > 2:
        axes.set(ylim=(significant.min() / 5, significant.max() * 2), yscale="log")
    errors = "Fisher" if result.bootstrap is None else "bootstrap"
    hidden = int(np.sum(noisy | (power < axes.get_ylim()[0]) | (power > axes.get_ylim()[1])))
    off_scale = f"; {counted(hidden, 'bin')} too noisy to draw, or off the scale" if hidden else ""
    axes.set_title(f"{_title(result)}, {errors} errors; dotted: fiducial{off_scale}")
    if len(rows):
        figure.legend(loc="outside right center", ncols=1 + len(rows) // 25)
    return figure


def correlation_plot(result: Result) -> Figure:
    figure = Figure((5.6, 4.8))
    axes = figure.subplots()
    error = result.best_error
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = axes.imshow(
        result.best_covariance / error / error[:, None], colours, vmin=-1, vmax=1, origin="lower"
    )
    figure.colorbar(image, label="correlation")
    nz, nk = result.bins.shape
    shown = np.arange(0, nz, 1 + nz // 16)
    ticks, labels = (shown + 0.5) * nk - 0.5, [f"{z:.3g}" for z in result.bins.z_centres[shown]]
    axes.set(xticks=ticks, yticks=ticks, xticklabels=labels, yticklabels=labels)
    axes.set(xlabel="$z$ bin, with $k$ rising inside each", ylabel="$z$ bin")
    errors = "Fisher" if result.bootstrap is None else "bootstrap"
    axes.set_title(f"{_title(result)}, {errors} covariance; grey: no estimate")
    return figure


def _title(result: Result) -> str:
    return f"{'BLINDED: ' if result.blinded else ''}{counted(result.forests, 'forest')}"
