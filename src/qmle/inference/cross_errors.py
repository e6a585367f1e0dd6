"""Errors between the iterations of a cross-exposure estimate, where F⁻¹ gives none."""

from collections.abc import Iterable
from dataclasses import replace

from qmle.inference.bootstrap import with_bootstrap
from qmle.result import Result
from qmle.settings.bootstrap import Bootstrap
from qmle.sums import ForestTerms

# These errors weight the smoothing spline, for which 2% is plenty. They are fixed, so that the next
# iteration's sums do not depend on the settings of the final bootstrap.
_INTERIM = Bootstrap(realizations=1000, seed=0)


def with_interim_errors(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """Fill in the covariance from a short bootstrap."""
    settings = result.settings.model_copy(update={"bootstrap": _INTERIM})
    resampled = with_bootstrap(replace(result, settings=settings), batches)
    return replace(result, covariance=resampled.best_covariance)
