"""The style, sizes, labels and colours that all figures share."""

from contextlib import AbstractContextManager
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib import colormaps

from qmle.units import Array

# The widths of a journal's column and page, in inches.
COLUMN, PAGE = 3.4, 7.1
K_LABEL = r"$k$ [s km$^{-1}$]"
DIMENSIONLESS_LABEL = r"$kP(k)/\pi$"
MARKERS = "os^DvP<X>"


def house_style() -> AbstractContextManager[None]:
    """A context with qmle's matplotlib style. Figures must be both drawn and saved inside it."""
    return matplotlib.style.context(Path(__file__).with_name("qmle.mplstyle"))


def ordered_colours(count: int) -> Array:
    """Colours for curves that have an order, such as z bins. The palest yellow is left out."""
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def blinded_mark(blinded: bool) -> str:
    """The start of a figure's title, which must say if the figure shows a blinded result."""
    return "BLINDED: " if blinded else ""
