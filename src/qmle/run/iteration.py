"""How the accumulation files of an iteration become an estimate, and then its bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qmle.inference.covariance.bootstrap import with_bootstrap, with_interim_errors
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
    digests: Sequence[str] = (),
) -> Result:
    """The estimate from the accumulation files of batches 0, 1, 2 ...

    Args:
        paths: those files.
        settings: the estimate's settings.
        previous: the iteration before, which must have weighted the files.
        tally: what was counted before the batches were cut.
        digests: if given, the digest of the spectra that each file must hold.
    """
    sums = total_of(paths, settings, weights_digest(previous), digests)
    result = solve(replace(sums, tally=sums.tally + tally), settings, previous)
    if settings.cross_exposure is not None:
        result = with_interim_errors(result, LazyBatches(read_terms, paths))
    return with_breakdown(result)


def bootstrap_files(result: Result, paths: Sequence[Path]) -> Result:
    """The result with its bootstrap, from the accumulation files that it was solved from."""
    return with_bootstrap(result, LazyBatches(read_terms, paths))
