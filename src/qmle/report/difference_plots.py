"""The plots of splits, comparisons and the error budget."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qmle.records.budget import Budget
from qmle.records.differences import Comparison, Difference, SplitResult
from qmle.report.style import DIMENSIONLESS_LABEL, K_LABEL, MARKERS, PAGE, blinded_mark, ordered_colours
from qmle.report.summary import split_verdict
from qmle.result import Result
from qmle.units import Array

_PANELS_PER_ROW = 3
_MOST_PANELS = 24
_INCHES_PER_ROW = 1.7
_INCHES_PER_SPLIT = 2.3
# A split's bins are averaged into this many points, since single bins are too noisy to show a trend.
_POINTS_IN_K = 10
# The budget's plot reaches down to this share of the statistical error. Smaller terms are of no interest.
_LEAST_SHARE_SHOWN = 1e-3


def comparison_plot(comparison: Comparison) -> Figure:
    """A panel for each redshift, with both powers above their difference in units of its error."""
    figure, panels = _panels_by_z(comparison.z)
    figure.set_figheight(1.35 * figure.get_figheight())
    difference = comparison.difference
    for z, axes in panels.items():
        here = comparison.z == z
        k = comparison.k[here]
        pulls = _strip_below(axes)
        sides = (comparison.first, comparison.second)
        for name, side, marker in zip(comparison.names, sides, MARKERS, strict=False):
            power = k / np.pi * side.power[here]
            error = k / np.pi * side.error[here]
            axes.errorbar(k, power, error, fmt=marker, ms=2, lw=0.6, label=_literal_label(name))
        _frame_precise_points(axes, comparison, here)
        used = difference.used[here]
        pulls.axhspan(-2, 2, color="0.9", lw=0)
        pulls.plot(k[used], (difference.values / difference.error)[here][used], "k.", ms=2)
    errors = "errors allow for shared quasars" if difference.resampled else "taken as independent"
    figure.suptitle(f"{blinded_mark(comparison.blinded)}{_verdict(difference)}; {errors}", fontsize=9)
    figure.supylabel(f"{DIMENSIONLESS_LABEL}, and below it the difference over its error", fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center")
    return figure


def splits_plot(result: Result, smooth: Array) -> Figure:
    """A panel for each split, with its groups' differences from the rest as fractions of `smooth` power."""
    figure = Figure((PAGE, 0.4 + _INCHES_PER_SPLIT * len(result.splits)))
    panels = figure.subplots(len(result.splits), squeeze=False)[:, 0]
    for split, axes in zip(result.splits, panels, strict=True):
        _draw_split(axes, split, result, smooth)
    axes.set_xlabel(K_LABEL)
    figure.suptitle(f"{blinded_mark(result.blinded)}Each group less the rest, averaged over $z$", fontsize=9)
    return figure


def budget_plot(result: Result, budget: Budget, smooth: Array) -> Figure:
    """Each term of the error budget beside the statistical error, as fractions of the `smooth` power."""
    known = np.isfinite(result.power) & (smooth > 0)
    figure, panels = _panels_by_z(result.z[known])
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
            positive = np.where(fraction > 0, fraction, np.nan)
            axes.plot(result.k[here], positive, marker=marker, label=label, **style)
        least_statistical = np.min(result.best_error[here] / smooth[here])
        typical = [np.median(abs(values[here]) / smooth[here]) for values, _ in curves.values()]
        axes.set_yscale("log")
        bottom = max(min(typical) / 3, _LEAST_SHARE_SHOWN * least_statistical)
        top = max(min(axes.get_ylim()[1], 3), 3 * least_statistical)
        axes.set_ylim(bottom, top)
    lacking = ", ".join(budget.not_estimated)
    title = f"{blinded_mark(result.blinded)}The error budget"
    figure.suptitle(f"{title}\nNot estimated: {lacking}" if lacking else title, fontsize=8, wrap=True)
    figure.supylabel("|error| / smooth power", fontsize=9)
    if panels:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _panels_by_z(z: Array) -> tuple[Figure, dict[float, Any]]:
    """A figure with a panel against ln k for each redshift in `z`, and the panels by redshift.

    If there are too many redshifts, an evenly spaced selection of them gets panels.
    """
    redshifts = np.unique(z)
    stride = max(math.ceil(len(redshifts) / _MOST_PANELS), 1)
    redshifts = redshifts[::stride]
    columns = int(np.clip(len(redshifts), 1, _PANELS_PER_ROW))
    rows = max(math.ceil(len(redshifts) / columns), 1)
    figure = Figure((PAGE, 1.3 + _INCHES_PER_ROW * rows))
    panels = {}
    for number, redshift in enumerate(redshifts):
        axes = figure.add_subplot(rows, columns, number + 1)
        axes.set_title(f"$z = {redshift:.3g}$")
        _use_log_k_axis(axes)
        if number + columns >= len(redshifts):
            axes.set_xlabel(K_LABEL)
        panels[float(redshift)] = axes
    return figure, panels


def _use_log_k_axis(axes: Any) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _literal_label(words: str) -> str:
    """A user's name as a label. matplotlib reads $ as mathematics, and hides labels that start with _."""
    return words.replace("$", r"\$").lstrip("_")


def _strip_below(axes: Any) -> Any:
    """Give the lowest part of a panel to a second one, and return that."""
    grid = axes.get_subplotspec().subgridspec(2, 1, height_ratios=(5, 2), hspace=0)
    axes.set_subplotspec(grid[0])
    strip = axes.figure.add_subplot(grid[1], sharex=axes, xlabel=axes.get_xlabel())
    axes.set_xlabel("")
    axes.tick_params(labelbottom=False)
    return strip


def _frame_precise_points(axes: Any, comparison: Comparison, here: Array) -> None:
    """Fit a panel's height to the points that are measured to 3σ, as bins of mere noise would hide them."""
    heights = []
    for side in (comparison.first, comparison.second):
        precise = here & (side.power > 3 * side.error)
        heights += list((side.k / np.pi * (side.power + side.error))[precise])
    if heights:
        axes.set_ylim(0, 1.1 * max(heights))


def _verdict(difference: Difference) -> str:
    return rf"$\chi^2$ = {difference.chi2:.1f} for {difference.bins} bins, p = {difference.p_value:.2g}"


def _draw_split(axes: Any, split: SplitResult, result: Result, smooth: Array) -> None:
    k = result.k
    axes.set(
        title=f"{_literal_label(split.name)}: {split_verdict(split)}",
        ylabel=r"$\Delta P / P$",
        xlim=(0.8 * k.min(), 1.25 * k.max()),
    )
    _use_log_k_axis(axes)
    axes.axhline(0, color="0.6", lw=0.6)
    colours = ordered_colours(len(split.groups))
    spans = []
    for number, (group, colour) in enumerate(zip(split.groups, colours, strict=True)):
        centre, mean, error = _averaged_fractions(group.difference, result, smooth)
        # The groups are set slightly apart in k, so that their error bars do not cover each other.
        nudge = 1 + 0.1 * (number / len(split.groups) - 0.5)
        label = f"{_literal_label(group.label)} (p = {group.difference.overall_p_value:.2g})"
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


def _averaged_fractions(difference: Difference, result: Result, smooth: Array) -> tuple[Array, Array, Array]:
    """Average difference / `smooth` over z, in even steps of ln k. Return k, the mean and its error.

    The error ignores the correlations between bins.
    """
    used = difference.used & (smooth > 0) & (result.best_error > 0)
    k = result.k[used]
    fraction = difference.values[used] / smooth[used]
    error = difference.error[used] / smooth[used]
    # Weights from a bin's own error would favour low points. So they come from the whole sample's variance,
    # scaled to the group's in each z bin.
    variance = (result.best_error[used] / smooth[used]) ** 2
    z_bin = np.unique(result.z[used], return_inverse=True)[1]
    scale_by_z = np.bincount(z_bin) / np.bincount(z_bin, error**2 / variance)
    weight = scale_by_z[z_bin] / variance
    steps = np.geomspace(result.k.min(), result.k.max(), _POINTS_IN_K + 1)
    step = np.unique(np.digitize(k, steps[1:-1]), return_inverse=True)[1]
    share = weight / np.bincount(step, weight)[step]
    return (
        np.bincount(step, share * k),
        np.bincount(step, share * fraction),
        np.sqrt(np.bincount(step, (share * error) ** 2)),
    )
