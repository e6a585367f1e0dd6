"""What all figures share."""

from contextlib import AbstractContextManager
from pathlib import Path

import matplotlib.style

# A journal's column and page, in inches.
COLUMN, PAGE = 3.4, 7.1
K_LABEL = r"$k$ [s km$^{-1}$]"
DIMENSIONLESS_LABEL = r"$kP(k)/\pi$"
MARKERS = "os^DvP<X>"


def house_style() -> AbstractContextManager[None]:
    """Figures must be both drawn and saved inside this context."""
    return matplotlib.style.context(Path(__file__).with_name("qmle.mplstyle"))
