"""Errors between the iterations of a cross-exposure estimate, where F⁻¹ gives none."""

from collections.abc import Iterable
from dataclasses import replace

from qmle.inference.errors.bootstrap import with_bootstrap
from qmle.records.sums import ForestTerms
from qmle.result import Result
from qmle.settings.bootstrap import Bootstrap
from qmle.settings.cross_exposure import DEFAULT_REALIZATIONS

# These errors weight the smoothing spline. They are fixed, so that the next iteration's sums do not depend
# on the settings of the final bootstrap.
_INTERIM = Bootstrap(realizations=DEFAULT_REALIZATIONS)


def with_interim_errors(result: Result, batches: Iterable[ForestTerms]) -> Result:
    """Fill in the covariance from a bootstrap with the default settings."""
    settings = result.settings.model_copy(update={"bootstrap": _INTERIM})
    resampled = with_bootstrap(replace(result, settings=settings), batches)
    return replace(result, covariance=resampled.best_covariance)
