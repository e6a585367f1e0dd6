"""The style, sizes, labels and colours that all figures share."""

from contextlib import AbstractContextManager
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from qmle.units import Array

# The widths of a journal's column and page, in inches.
COLUMN, PAGE = 3.4, 7.1
K_LABEL = r"$k$ [s km$^{-1}$]"
DIMENSIONLESS_LABEL = r"$kP(k)/\pi$"
MARKERS = "os^DvP<X>"
# From violet through blue, green and orange to red. Each has a contrast of at least 3 to 1 with white.
_ORDERED_COLOURS = ("#46237A", "#1F63C6", "#008F94", "#3F962B", "#B08400", "#E0561B", "#A3123A")


def house_style() -> AbstractContextManager[None]:
    """A context with the style of the paper's figures. They must be both drawn and saved inside it."""
    return matplotlib.rc_context(fname=Path(__file__).with_name("qmle.mplstyle"))


def ordered_colours(count: int) -> Array:
    """Colours for curves that have an order, such as z bins. All show well on white."""
    return LinearSegmentedColormap.from_list("ordered", _ORDERED_COLOURS)(np.linspace(0, 1, count))


def blinded_mark(blinded: bool) -> str:
    """The start of a figure's title, which must say if the figure shows a blinded result."""
    return "BLINDED: " if blinded else ""
