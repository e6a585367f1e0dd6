"""The labels, points, lines and legends that several of the paper's figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmle.paper.against_truth import BIAS_GOALS
from qmle.report.style import MARKERS
from qmle.units import Array

RESIDUAL_LABEL = r"$P/P_\mathrm{true} - 1$ [%]"
NYQUIST_LABEL = r"$k / k_\mathrm{Nyquist}$"
SERIES_SHIFT = 1.025
"""Each series is drawn at this factor in k from the one before, which keeps error bars apart."""


def draw_points(
    axes: Axes, series: int, k: Array, values: Array, errors: Array | None = None, **style: Any
) -> None:
    """Draw values with error bars. The number `series` chooses their colour, marker and shift in k."""
    defaults: dict[str, Any] = {"fmt": MARKERS[series % len(MARKERS)], "color": f"C{series}", "lw": 0.7}
    axes.errorbar(k * SERIES_SHIFT**series, values, errors, **(defaults | style))


def draw_reference_line(axes: Axes, at: float = 0) -> None:
    """Draw a dotted horizontal line behind the data, at the value that they are expected to have."""
    axes.axhline(at, color="0.4", lw=0.6, ls=":", zorder=0)


def draw_bias_goals(axes: Axes) -> None:
    """Shade the bias that we accept, on axes of k / k_Nyquist and percent."""
    start = 0.0
    for end, goal in BIAS_GOALS.items():
        axes.fill_between([start, end], -100 * goal, 100 * goal, color="0.9", lw=0, zorder=0)
        start = end


def legend_below(figure: Figure, entries_of: Axes | None = None, **options: Any) -> None:
    """Put a legend below a figure. Where its panels repeat their labels, name one of them in `entries_of`."""
    entries = () if entries_of is None else entries_of.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", **options)
