"""The systematic errors of a result. See docs/error-budget.md."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmle.settings.systematics import DESI_TERMS
from qmle.units import Array


def column_name(term: str) -> str:
    return f"E_{term.upper()}"


DESI_COLUMNS = tuple(map(column_name, DESI_TERMS))


@dataclass(frozen=True, kw_only=True, eq=False)
class BudgetTerm:
    values: Array
    """In km/s, with their sign. NaN where the result has no power."""
    recipe: str
    """How they were made, in words."""
    correlated: bool = True
    """Fully, within a z bin. Nothing correlates two z bins."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Budget:
    z: Array
    """The redshift of each bin, flat."""
    terms: Mapping[str, BudgetTerm]
    """Those that were estimated, by their column's name."""
    correction: BudgetTerm | None = None
    """What was added to the power."""

    @property
    def not_estimated(self) -> tuple[str, ...]:
        return tuple(name for name in DESI_COLUMNS if name not in self.terms)

    @property
    def error(self) -> Array:
        return np.sqrt(sum((term.values**2 for term in self.terms.values()), np.zeros(len(self.z))))

    @property
    def covariance(self) -> Array:
        total = np.zeros((len(self.z), len(self.z)))
        same_z = self.z == self.z[:, None]
        for term in self.terms.values():
            if term.correlated:
                total += same_z * np.outer(term.values, term.values)
            else:
                total += np.diag(term.values**2)
        return total
