"""The plots of splits, comparisons and the error budget."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qmle.records.budget import Budget
from qmle.records.differences import Comparison, Difference, SplitResult
from qmle.report.fonts import make_legible
from qmle.report.page import (
    BELOW,
    CHARACTER,
    LEFT,
    LINE,
    PLAIN_DIMENSIONLESS_LABEL,
    PLAIN_K_LABEL,
    WIDTH,
    Page,
    draw_with_errors,
    log_limits,
    use_log_axis,
    wrapped,
)
from qmle.report.style import MARKERS, blinded_mark, ordered_colours
from qmle.report.summary import split_verdict
from qmle.result import Result
from qmle.units import Array

_MOST_PANELS = 24
# The sizes in inches of a split's panel, and the room above a panel for its title.
_SPLIT_WIDTH, _SPLIT_HEIGHT = 4.4, 1.7
_ABOVE = 0.22
_MOST_GROUPS_PER_COLUMN = 11
# A split's bins are averaged into this many points, since single bins are too noisy to show a trend.
_POINTS_IN_K = 10
# The budget's plot reaches down to this share of the statistical error. Smaller terms are of no interest.
_LEAST_SHARE_SHOWN = 1e-3


class _GridOfRedshifts:
    """The places, in inches, of a panel for each redshift. Of too many, an evenly spaced few get panels."""

    def __init__(self, z: Array, most_columns: int, panel_height: float, gap: float) -> None:
        redshifts = np.unique(z)
        self.redshifts = redshifts[:: max(math.ceil(len(redshifts) / _MOST_PANELS), 1)]
        self.columns = int(np.clip(len(self.redshifts), 1, most_columns))
        self.panel_width = (WIDTH - LEFT - 0.15 + gap) / self.columns - gap
        self._steps = self.panel_width + gap, panel_height + _ABOVE
        self.height = math.ceil(len(self.redshifts) / self.columns) * self._steps[1] + BELOW

    def corner(self, number: int) -> tuple[float, float]:
        """The left and the top of a panel."""
        row, column = divmod(number, self.columns)
        return LEFT + column * self._steps[0], _ABOVE + row * self._steps[1]

    def use_k_axis(self, axes: Axes, number: int, k: Array) -> None:
        """Give a panel the axis of ln k that all share. Only the lowest of each column is labelled."""
        use_log_axis(axes, "x", *log_limits(k), most_ticks=3 if self.columns > 2 else 5)
        if number + self.columns >= len(self.redshifts):
            axes.set_xlabel(PLAIN_K_LABEL)
        else:
            axes.tick_params(labelbottom=False)


def comparison_plot(comparison: Comparison) -> Page:
    """A panel for each redshift, with both powers above their difference in units of its error."""
    difference = comparison.difference
    errors = "errors allow for shared quasars" if difference.resampled else "taken as independent"
    names = [wrapped(name, WIDTH - 2 * LEFT) for name in comparison.names]
    upper_height, lower_height = 1.4, 0.55
    grid = _GridOfRedshifts(comparison.z, 3, upper_height + lower_height, gap=0.45)
    title = f"{blinded_mark(comparison.blinded)}{_verdict(difference)}; {errors}"
    page = Page(title, height=grid.height + LINE * (1 + sum(map(len, names))))
    for number, z in enumerate(grid.redshifts):
        left, top = grid.corner(number)
        axes = page.add_panel(left, top, grid.panel_width, upper_height)
        pulls = page.add_panel(left, top + upper_height, grid.panel_width, lower_height)
        grid.use_k_axis(pulls, number, comparison.k)
        use_log_axis(axes, "x", *pulls.get_xlim())
        axes.set(title=f"z = {z:.3g}", xticks=[])
        axes.locator_params("y", nbins=4, prune="lower")
        pulls.locator_params("y", nbins=3)
        here = comparison.z == z
        k = comparison.k[here]
        for name, side, marker in zip(names, (comparison.first, comparison.second), MARKERS, strict=False):
            power = k / np.pi * side.power[here]
            error = k / np.pi * side.error[here]
            draw_with_errors(axes, k, power, error, marker=marker, ms=2, label="\n".join(name))
        _frame_precise_points(axes, comparison, here)
        used = difference.used[here]
        pulls.axhspan(-2, 2, color="0.9", lw=0)
        pulls.plot(k[used], (difference.values / difference.error)[here][used], "k.", ms=2)
        if number == 0:
            page.add_legend(axes, LEFT, grid.height)
    page.add_side_label(f"{PLAIN_DIMENSIONLESS_LABEL}, and below it difference / error")
    return page


def splits_plot(result: Result, smooth: Array) -> Page:
    """A panel for each split, with its groups' differences from the rest as fractions of `smooth` power."""
    step = _ABOVE + _SPLIT_HEIGHT
    legend_left = LEFT + _SPLIT_WIDTH + 0.03
    page = Page(
        f"{blinded_mark(result.blinded)}Each group less the rest, averaged over z",
        height=step * len(result.splits) + BELOW,
        width=max(WIDTH, legend_left + max(map(_legend_width, result.splits))),
    )
    for number, split in enumerate(result.splits):
        top = _ABOVE + number * step
        axes = page.add_panel(LEFT, top, _SPLIT_WIDTH, _SPLIT_HEIGHT)
        _draw_split(axes, split, result, smooth)
        axes.tick_params(labelbottom=split is result.splits[-1])
        page.add_legend(axes, legend_left, top, ncols=_legend_columns(split), labelspacing=0.35)
    axes.set_xlabel(PLAIN_K_LABEL)
    return page


def budget_plot(result: Result, budget: Budget, smooth: Array) -> Page:
    """Each term of the error budget beside the statistical error, as fractions of the `smooth` power."""
    known = np.isfinite(result.power) & (smooth > 0)
    curves: dict[str, tuple[Array, dict[str, Any]]] = {
        "statistical": (result.best_error, {"color": "k", "lw": 1.6}),
        "all systematic": (budget.error, {"color": "0.55", "lw": 2.4}),
    }
    for number, (name, term) in enumerate(budget.terms.items()):
        curves[name] = term.values, {"color": f"C{number % 6}", "ls": "-" if number < 6 else "-."}
    if budget.correction is not None:
        curves["correction"] = budget.correction.values, {"color": "k", "ls": ":"}
    fractions = np.array([abs(values[known]) / smooth[known] for values, _ in curves.values()])
    k, z = result.k[known], result.z[known]

    title = f"{blinded_mark(result.blinded)}The error budget"
    if budget.not_estimated:
        title += f"\nNot estimated: {', '.join(budget.not_estimated)}"
    panel_height, legend_columns = 1.35, 3
    grid = _GridOfRedshifts(z, 4, panel_height, gap=0.08)
    page = Page(title, height=grid.height + LINE * (1 + 1.1 * math.ceil(len(curves) / legend_columns)))
    for number, redshift in enumerate(grid.redshifts):
        axes = page.add_panel(*grid.corner(number), grid.panel_width, panel_height)
        axes.set_title(f"z = {redshift:.3g}")
        grid.use_k_axis(axes, number, k)
        use_log_axis(axes, "y", *_budget_limits(fractions, z), most_ticks=5)
        axes.tick_params(labelleft=number % grid.columns == 0)
        here = z == redshift
        marker = "o" if here.sum() == 1 else ""
        for (label, (_, style)), fraction in zip(curves.items(), fractions[:, here], strict=True):
            axes.plot(k[here], np.where(fraction > 0, fraction, np.nan), marker=marker, label=label, **style)
        if number == 0:
            page.add_legend(axes, LEFT, grid.height, ncols=legend_columns)
    page.add_side_label("|error| / smooth power")
    return page


def _budget_limits(fractions: Array, z: Array) -> tuple[float, float]:
    """The range that all panels share. `fractions` has a row for each curve, the statistical error first."""
    least_statistical = np.array([fractions[0, z == redshift].min() for redshift in np.unique(z)])
    low, high = log_limits(least_statistical, margin=3)
    bottom = max(np.median(fractions, axis=1).min() / 3, 3 * _LEAST_SHARE_SHOWN * low)
    top = min(log_limits(fractions)[1], 3)
    return min(low, bottom), max(top, high)


def _frame_precise_points(axes: Axes, comparison: Comparison, here: Array) -> None:
    """Fit a panel's height to the points that are measured to 3σ, as bins of mere noise would hide them."""
    heights = []
    for side in (comparison.first, comparison.second):
        precise = here & (side.power > 3 * side.error)
        heights += list((side.k / np.pi * (side.power + side.error))[precise])
    if heights:
        axes.set_ylim(0, 1.1 * max(heights))


def _verdict(difference: Difference) -> str:
    return f"χ² = {difference.chi2:.1f} for {difference.bins} bins, p = {difference.p_value:.2g}"


def _group_labels(split: SplitResult) -> list[str]:
    """Each group's name, with its p-value if it has one."""
    p_values = [group.difference.overall_p_value for group in split.groups]
    return [
        f"{group.label} (p = {p_value:.2g})" if np.isfinite(p_value) else group.label
        for group, p_value in zip(split.groups, p_values, strict=True)
    ]


def _legend_columns(split: SplitResult) -> int:
    return max(math.ceil(len(split.groups) / _MOST_GROUPS_PER_COLUMN), 1)


def _legend_width(split: SplitResult) -> float:
    """The inches that a split's legend needs at most. A character that no font has is written as its code."""
    longest = max((len(label.encode("unicode_escape")) for label in _group_labels(split)), default=0)
    return _legend_columns(split) * (0.45 + CHARACTER * longest)


def _draw_split(axes: Axes, split: SplitResult, result: Result, smooth: Array) -> None:
    make_legible(axes.set_title(f"{split.name}: {split_verdict(split)}"))
    axes.set_ylabel("ΔP / P")
    use_log_axis(axes, "x", *log_limits(result.k, margin=1.25))
    axes.locator_params("y", nbins=5)
    axes.axhline(0, color="0.6", lw=0.6)
    colours = ordered_colours(len(split.groups))
    spans = []
    for number, (group, label) in enumerate(zip(split.groups, _group_labels(split), strict=True)):
        centre, mean, error = _averaged_fractions(group.difference, result, smooth)
        # The groups are set slightly apart in k, so that their error bars do not cover each other.
        nudge = 1 + 0.1 * (number / len(split.groups) - 0.5)
        marker = MARKERS[number % len(MARKERS)]
        draw_with_errors(axes, centre * nudge, mean, error, marker=marker, color=colours[number], label=label)
        spans += list(abs(mean) + error)
    if spans:
        # Near the Nyquist frequency the errors dwarf all else.
        limit = 1.1 * min(max(spans), 5 * float(np.median(spans)))
        axes.set_ylim(-limit, limit)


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
