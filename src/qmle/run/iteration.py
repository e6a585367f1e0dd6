"""How an iteration's accumulation files become an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qmle.inference.covariance.bootstrap import with_interim_errors
from qmle.inference.covariance.quasar_terms import LazyBatches
from qmle.inference.solve import solve
from qmle.inference.split_results import with_breakdown
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.results.accumulation import read_terms, total_of, weights_digest
from qmle.settings import Settings


def solve_files(
    paths: Sequence[Path],
    settings: Settings,
    previous: Result | None,
    tally: Tally,
    spectra: Sequence[str] = (),
) -> Result:
    """`tally` holds what was left out before the batches were made. `spectra` is as in `total_of`."""
    sums = total_of(paths, settings, weights_digest(previous), spectra)
    result = solve(replace(sums, tally=sums.tally + tally), settings, previous)
    if settings.cross_exposure is not None:
        result = with_interim_errors(result, LazyBatches(read_terms, paths))
    return with_breakdown(result)
