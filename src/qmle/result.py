"""A measured power spectrum."""

from dataclasses import dataclass

import numpy as np

from qmle.bins import Bins
from qmle.settings import Settings
from qmle.sums import Sums
from qmle.units import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Band powers in km/s, in the order k + Nk·z. Empty and lost bins are NaN."""

    settings: Settings
    sums: Sums
    p_fid: Array
    theta: Array
    covariance: Array
    """F⁻¹, with NaN in the rows and columns of empty and lost bins."""
    iteration: int = 1
    delta_chi: float = np.nan
    delta_chi_fisher: float = np.nan
    converged: bool = False

    @property
    def bins(self) -> Bins:
        return self.settings.bins

    @property
    def power(self) -> Array:
        return self.p_fid + self.theta

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def empty(self) -> Array:
        """True for bins that no forest touches."""
        return np.diag(self.sums.fisher) == 0

    @property
    def lost(self) -> Array:
        """True for bins that have data, but that a singular Fisher matrix cannot tell apart."""
        return np.isnan(self.theta) & ~self.empty
