"""The page on which a result's plots are drawn, with axes and labels that take little time to draw.

Drawing is a large part of a small estimate. matplotlib's time goes to automatic layout, which draws a figure
twice, to minor ticks and to typesetting mathematics. So panels are placed in inches, and all text is plain.
"""

import math
import textwrap
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from qmle.report.fonts import make_legible
from qmle.units import Array

WIDTH = 7.1
"""The usual width of a page, in inches."""
LEFT = 0.75
"""The room for the ticks and the label of a vertical axis, in inches."""
BELOW = 0.5
"""The same for a horizontal axis."""
LINE = 0.15
"""The height of a line of text, in inches."""
CHARACTER = 0.068
"""The width of a typical character, in inches."""
PLAIN_K_LABEL = "k [s/km]"
PLAIN_DIMENSIONLESS_LABEL = "k P(k) / π"

_MOST_LOG_TICKS = 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def page_style() -> AbstractContextManager[None]:
    """A context with the style of these pages. They must be both drawn and saved inside it."""
    return matplotlib.rc_context(fname=Path(__file__).with_name("page.mplstyle"))


class Page:
    """A figure with a title. Lengths are in inches, and heights count down from just below the title."""

    def __init__(self, title: str, height: float, width: float = WIDTH) -> None:
        lines = wrapped(title, width)
        self.width = width
        self.height = height
        self._full_height = height + LINE * (len(lines) + 1)
        self.figure = Figure((width, self._full_height))
        top = 1 - 0.5 * LINE / self._full_height
        make_legible(self.figure.text(0.5, top, "\n".join(lines), ha="center", va="top"))

    def add_panel(self, left: float, top: float, width: float, height: float) -> Axes:
        corner = self._point(left, top + height)
        axes = self.figure.add_axes((*corner, width / self.width, height / self._full_height))
        axes.xaxis.set_label_coords(0.5, -0.24 / height)
        axes.yaxis.set_label_coords(-0.48 / width, 0.5)
        return axes

    def add_legend(self, axes: Axes, left: float, top: float, **options: Any) -> None:
        """List the labelled curves of `axes`, with the list's upper left corner at this place."""
        lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
        if not lines:
            return
        # Labels are set afterwards, because matplotlib leaves out any that start with an underscore.
        legend = self.figure.legend(lines, [""] * len(lines), loc="upper left", **options)
        legend.set_bbox_to_anchor(self._point(left, top))
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(str(line.get_label()))
            make_legible(text)

    def add_side_label(self, label: str) -> None:
        """Label the vertical axes of all panels at once."""
        self.figure.text(*self._point(0.15, self.height / 2), label, rotation=90, ha="center", va="center")

    def save(self, file: Path | IO[bytes]) -> None:
        self.figure.savefig(file, format="png", pil_kwargs={"compress_level": 1})

    def _point(self, left: float, top: float) -> tuple[float, float]:
        return left / self.width, (self.height - top) / self._full_height


def wrapped(text: str, width: float) -> list[str]:
    """The lines of a text, broken to fit a width in inches."""
    return [part for line in text.splitlines() for part in textwrap.wrap(line, int(width / CHARACTER))]


def draw_with_errors(axes: Axes, x: Array, y: Array, error: Array, **style: Any) -> None:
    """Draw points with error bars, as one line with gaps."""
    heights = np.column_stack([y - error, y, y + error, np.full(len(y), np.nan)])
    axes.plot(np.repeat(x, 4), heights.ravel(), markevery=slice(1, None, 4), lw=0.6, **style)


def use_log_axis(
    axes: Axes, which: Literal["x", "y"], low: float, high: float, most_ticks: int = _MOST_LOG_TICKS
) -> None:
    """Make an axis logarithmic between these limits, with a few labelled ticks and no others."""
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (low, high)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(FixedLocator(_log_ticks(low, high, most_ticks)))
    axis.set_major_formatter(FuncFormatter(_tick_label))
    axis.set_minor_locator(NullLocator())


def log_limits(values: Array, margin: float = 1.2) -> tuple[float, float]:
    """Limits of a logarithmic axis that leave the factor `margin` beyond the positive ones of `values`."""
    positive = values[np.isfinite(values) & (values > 0)]
    if len(positive) == 0:
        return 1 / margin, margin
    return float(positive.min() / margin), float(positive.max() * margin)


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    """Ticks at 1, 2 and 5 in each decade, or as many of those as fit."""
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1, 2, 5), (1, 3), (1,)):
        ticks = [tick for tick in np.outer(decades, digits).ravel().tolist() if low <= tick <= high]
        if len(ticks) <= most:
            break
    if len(ticks) < 2:
        return [tick for tick in MaxNLocator(3).tick_values(low, high) if low <= tick <= high]
    return ticks[:: math.ceil(len(ticks) / most)]


def _tick_label(value: float, _position: int) -> str:
    if 0.99e-4 < value < 1.01e4:
        return f"{value:g}"
    digits, exponent = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
