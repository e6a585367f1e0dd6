"""The plots of splits, comparisons and the error budget."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qmle.records.budget import Budget
from qmle.records.differences import Comparison, Difference, SplitResult
from qmle.report.style import DIMENSIONLESS_LABEL, K_LABEL, MARKERS, PAGE
from qmle.result import Result
from qmle.units import Array

# MERGED: What the plots of splits, comparisons and the budget share.

_COLUMNS = 3
_MOST_PANELS = 24
_ROW_INCHES = 1.7


def panels_by_z(z: Array) -> tuple[Figure, dict[float, Any]]:
    """A panel against ln k for each redshift in `z`. Of very many, an even selection is drawn."""
    redshifts = np.unique(z)
    redshifts = redshifts[:: 1 + max(len(redshifts) - 1, 0) // _MOST_PANELS]
    columns = int(np.clip(len(redshifts), 1, _COLUMNS))
    rows = max(-(-len(redshifts) // columns), 1)
    figure = Figure((PAGE, 1.3 + _ROW_INCHES * rows))
    panels = {}
    for number, redshift in enumerate(redshifts):
        axes = figure.add_subplot(rows, columns, number + 1)
        axes.set_title(f"$z = {redshift:.3g}$")
        log_k_axis(axes)
        if number + columns >= len(redshifts):
            axes.set_xlabel(K_LABEL)
        panels[float(redshift)] = axes
    return figure, panels


def log_k_axis(axes: Any) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(NullFormatter())


def as_text(words: str) -> str:
    """Users' names must not be read as mathematics, nor hidden from a legend."""
    return words.replace("$", r"\$").lstrip("_")


def blinded_mark(blinded: bool) -> str:
    return "BLINDED: " if blinded else ""


# MERGED: The plots of splits and of a comparison.

# A split's bins are averaged into this many, or nothing could be seen.
_POINTS_IN_K = 10
_SPLIT_INCHES = 2.3


def comparison_plot(comparison: Comparison) -> Figure:
    """For each redshift, both powers above their difference in units of its error."""
    figure, panels = panels_by_z(comparison.z)
    figure.set_figheight(1.35 * figure.get_figheight())
    difference = comparison.difference
    for z, axes in panels.items():
        here = comparison.z == z
        k = comparison.k[here]
        pulls = _strip_below(axes)
        sides = (comparison.first, comparison.second)
        for name, side, marker in zip(comparison.names, sides, MARKERS, strict=False):
            power, error = (k / np.pi * values[here] for values in (side.power, side.error))
            axes.errorbar(k, power, error, fmt=marker, ms=2, lw=0.6, label=as_text(name))
        _frame_precise_points(axes, comparison, here)
        used = difference.used[here]
        pulls.axhspan(-2, 2, color="0.9", lw=0)
        pulls.plot(k[used], (difference.values / difference.error)[here][used], "k.", ms=2)
    errors = "errors allow for shared quasars" if difference.resampled else "taken as independent"
    figure.suptitle(f"{blinded_mark(comparison.blinded)}{_verdict(difference)}; {errors}", fontsize=9)
    figure.supylabel(f"{DIMENSIONLESS_LABEL}, and below it the difference over its error", fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center")
    return figure


def _strip_below(axes: Any) -> Any:
    """Give the lowest part of a panel to a second one."""
    grid = axes.get_subplotspec().subgridspec(2, 1, height_ratios=(5, 2), hspace=0)
    axes.set_subplotspec(grid[0])
    strip = axes.figure.add_subplot(grid[1], sharex=axes, xlabel=axes.get_xlabel())
    axes.set_xlabel("")
    axes.tick_params(labelbottom=False)
    return strip


def _frame_precise_points(axes: Any, comparison: Comparison, here: Array) -> None:
    """Bins that are all noise would hide the rest."""
    sides = (comparison.first, comparison.second)
    heights = np.concatenate(
        [(s.k / np.pi * (s.power + s.error))[here & (s.power > 3 * s.error)] for s in sides]
    )
    if len(heights):
        axes.set_ylim(0, 1.1 * heights.max())


def _verdict(difference: Difference) -> str:
    return rf"$\chi^2$ = {difference.chi2:.1f} for {difference.bins} bins, p = {difference.p_value:.2g}"


def splits_plot(result: Result, smooth: Array) -> Figure:
    """For each split, the groups' differences from the rest by k, as fractions of the `smooth` power."""
    figure = Figure((PAGE, 0.4 + _SPLIT_INCHES * len(result.splits)))
    for split, axes in zip(
        result.splits, figure.subplots(len(result.splits), squeeze=False)[:, 0], strict=True
    ):
        _draw_split(axes, split, result, smooth)
    axes.set_xlabel(K_LABEL)
    figure.suptitle(f"{blinded_mark(result.blinded)}Each group less the rest, averaged over $z$", fontsize=9)
    return figure


def _draw_split(axes: Any, split: SplitResult, result: Result, smooth: Array) -> None:
    k = result.k
    verdict = f"p = {split.p_value:.2g}" if np.isfinite(split.p_value) else "nothing to test"
    axes.set(
        title=f"{as_text(split.name)}: {verdict}",
        ylabel=r"$\Delta P / P$",
        xlim=(0.8 * k.min(), 1.25 * k.max()),
    )
    log_k_axis(axes)
    axes.axhline(0, color="0.6", lw=0.6)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(split.groups)))
    spans = []
    for number, (group, colour) in enumerate(zip(split.groups, colours, strict=True)):
        centre, mean, error = _averaged(group.difference, result, smooth)
        nudge = 1 + 0.1 * (number / len(split.groups) - 0.5)
        label = f"{as_text(group.label)} (p = {group.difference.overall_p_value:.2g})"
        marker = MARKERS[number % len(MARKERS)]
        axes.errorbar(centre * nudge, mean, error, fmt=marker, color=colour, lw=0.6, label=label)
        spans += list(abs(mean) + error)
    if spans:
        # Near the Nyquist frequency the errors dwarf all else.
        limit = 1.1 * min(max(spans), 5 * float(np.median(spans)))
        axes.set_ylim(-limit, limit)
    if split.groups:
        columns = 1 + (len(split.groups) - 1) // 22
        axes.legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=columns,
            fontsize=7 if len(split.groups) < 12 else 4,
        )


def _averaged(difference: Difference, result: Result, smooth: Array) -> tuple[Array, Array, Array]:
    """k, the mean fraction and its error, in even steps of ln k. The error ignores correlations."""
    used = difference.used & (smooth > 0) & (result.best_error > 0)
    k = result.k[used]
    fraction = difference.values[used] / smooth[used]
    error = difference.error[used] / smooth[used]
    # A bin's own error would favour low points. The whole sample's is scaled to the group's in each z bin.
    variance = (result.best_error[used] / smooth[used]) ** 2
    z_bin = np.unique(result.z[used], return_inverse=True)[1]
    weight = (np.bincount(z_bin) / np.bincount(z_bin, error**2 / variance))[z_bin] / variance
    steps = np.geomspace(result.k.min(), result.k.max(), _POINTS_IN_K + 1)
    step = np.unique(np.digitize(k, steps[1:-1]), return_inverse=True)[1]
    share = weight / np.bincount(step, weight)[step]
    return (
        np.bincount(step, share * k),
        np.bincount(step, share * fraction),
        np.sqrt(np.bincount(step, (share * error) ** 2)),
    )


# MERGED: Each term of the error budget beside the statistical error.

# Terms further below the statistical error than this are of no interest.
_LEAST_SHOWN = 1e-3


def budget_plot(result: Result, budget: Budget, smooth: Array) -> Figure:
    """Errors as fractions of the `smooth` power."""
    known = np.isfinite(result.power) & (smooth > 0)
    figure, panels = panels_by_z(result.z[known])
    curves = {"statistical": (result.best_error, {"color": "k", "lw": 1.6})}
    curves["all systematic"] = budget.error, {"color": "0.55", "lw": 2.4}
    for number, (name, term) in enumerate(budget.terms.items()):
        curves[name] = term.values, {"color": f"C{number % 6}", "ls": "-" if number < 6 else "-."}
    if budget.correction is not None:
        curves["correction"] = budget.correction.values, {"color": "k", "ls": ":"}
    for z, axes in panels.items():
        here = known & (result.z == z)
        marker = "o" if here.sum() == 1 else ""
        for label, (values, style) in curves.items():
            fraction = abs(values[here]) / smooth[here]
            axes.plot(
                result.k[here], np.where(fraction > 0, fraction, np.nan), marker=marker, label=label, **style
            )
        least = np.min(result.best_error[here] / smooth[here])
        typical = [np.median(abs(values[here]) / smooth[here]) for values, _ in curves.values()]
        axes.set_yscale("log")
        axes.set_ylim(max(min(typical) / 3, _LEAST_SHOWN * least), max(min(axes.get_ylim()[1], 3), 3 * least))
    lacking = ", ".join(budget.not_estimated)
    title = f"{blinded_mark(result.blinded)}The error budget"
    figure.suptitle(f"{title}\nNot estimated: {lacking}" if lacking else title, fontsize=8, wrap=True)
    figure.supylabel("|error| / smooth power", fontsize=9)
    if panels:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
