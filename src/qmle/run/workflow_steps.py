"""The rules of estimate.smk that run inside Snakemake's own process. What they print goes to their logs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qmle.files.atomic import atomic_path
from qmle.report.summary import summary
from qmle.results.power_fits import read_result, write_result
from qmle.run.iteration import solve_files
from qmle.run.workflow_run import Run, with_fitted_fiducial


def solve_iteration(
    run: Run, batches: Sequence[str], previous: Sequence[str], fiducial: Sequence[str], output: str
) -> None:
    """Solve an iteration's `batches`. `previous` and `fiducial` each hold one file or none."""
    before = read_result(previous[0]) if previous else None
    accumulating = run.accumulated_by(1 if before is None else before.iteration + 1)
    settings = with_fitted_fiducial(accumulating.batch_settings, fiducial)
    settings = settings.model_copy(update={"smoothing": run.settings.smoothing})
    digests = [batch.digest for batch in accumulating.batches]
    result = solve_files([Path(path) for path in batches], settings, before, accumulating.tally, digests)
    write_result(result, output)
    print(f"{result.forests} forests; delta chi = {result.delta_chi:.3g}")


def write_verdict(estimate: str, output: str) -> None:
    """Write "converged" or "go on", which tells the workflow whether another iteration follows."""
    result = read_result(estimate)
    with atomic_path(Path(output)) as partial:
        partial.write_text("converged\n" if result.converged else "go on\n")
    print(f"delta chi = {result.delta_chi:.3g}, with the full Fisher matrix {result.delta_chi_fisher:.3g}")


def finish_estimate(last_iteration: str, iterations: int, output: str) -> None:
    """Copy the last iteration's result, and record in it how many `iterations` were allowed."""
    result = read_result(last_iteration)
    result = replace(result, settings=result.settings.model_copy(update={"iterations": iterations}))
    write_result(result, output)
    print(summary(result))
