"""What the plots of splits, comparisons and the budget share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qmle.plots.style import K_LABEL, PAGE
from qmle.units import Array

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
