"""The systematic errors of a result. See docs/how-to/error-budget.md."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmle.settings.systematics import DESI_TERMS
from qmle.units import Array


def column_name(term: str) -> str:
    """The name of a term's column in the table `SYSTEMATICS`, such as E_RESOLUTION."""
    return f"E_{term.upper()}"


DESI_COLUMNS = tuple(map(column_name, DESI_TERMS))


@dataclass(frozen=True, kw_only=True, eq=False)
class BudgetTerm:
    """One systematic error of the power, or a correction to it."""

    values: Array
    """The term in each bin, in km/s and with its sign. It is NaN where the result has no power."""
    recipe: str
    """How the values were made, in words."""
    correlated: bool = True
    """True if the term is fully correlated within a z bin, and false if it is uncorrelated between bins."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Budget:
    """All systematic errors of a result, and the correction that was made to it.

    See docs/how-to/error-budget.md.
    """

    z: Array
    """The redshift of each bin, shape (Nz Nk,)."""
    terms: Mapping[str, BudgetTerm]
    """A `BudgetTerm` for each error that was estimated, by the name of its column, such as `E_RESOLUTION`."""
    correction: BudgetTerm | None = None
    """The term that was added to the power, if any."""

    @property
    def not_estimated(self) -> tuple[str, ...]:
        """The columns of DESI's table for which this budget has no term."""
        return tuple(name for name in DESI_COLUMNS if name not in self.terms)

    @property
    def error(self) -> Array:
        """The systematic error of each bin in km/s: all terms added in quadrature."""
        variance = np.zeros(len(self.z))
        for term in self.terms.values():
            variance += term.values**2
        return np.sqrt(variance)

    @property
    def covariance(self) -> Array:
        """The systematic covariance of the bins in (km/s)², summed over the terms."""
        total = np.zeros((len(self.z), len(self.z)))
        same_z = self.z == self.z[:, None]
        for term in self.terms.values():
            if term.correlated:
                total += same_z * np.outer(term.values, term.values)
            else:
                total += np.diag(term.values**2)
        return total
