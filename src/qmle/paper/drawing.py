"""Pieces that several of the paper's figures share."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from qmle.plots.style import MARKERS
from qmle.result import Result
from qmle.units import Array

RESIDUAL_LABEL = r"$P/P_\mathrm{true} - 1$ [%]"
SERIES_SHIFT = 1.025
"""Each series is drawn at this factor in k from the one before, which keeps error bars apart."""


def points(
    axes: Axes, series: int, k: Array, values: Array, errors: Array | None = None, **style: Any
) -> None:
    """Each series has its own colour, marker and shift in k."""
    look: dict[str, Any] = {"fmt": MARKERS[series % len(MARKERS)], "color": f"C{series}", "lw": 0.7} | style
    axes.errorbar(k * SERIES_SHIFT**series, values, errors, **look)


def zero_line(axes: Axes, at: float = 0) -> None:
    axes.axhline(at, color="0.4", lw=0.6, ls=":", zorder=0)


def where_measured(result: Result, truth: Array, largest_error: float = 0.5) -> Array:
    """1, or NaN in bins whose error is more than this share of the power. Their bars would hide the rest."""
    return np.where(result.error < largest_error * truth, 1, np.nan)


def redshift_colours(count: int) -> Array:
    return colormaps["viridis"](np.linspace(0, 0.9, count))
