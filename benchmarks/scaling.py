"""Time and memory at a usual size and at ten times it: in forests, in a survey's solve, and in pixels."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost, measure, measure_qmle, median
from benchmarks.workloads import WORKLOADS, echelle_forests
from qmle.mocks.delta_files import write_picca
from qmle.records.sums import ForestTerms
from qmle.records.tally import Tally
from qmle.results.accumulation import Origin, write_accumulation
from qmle.run.accumulate import accumulate
from qmle.run.iteration import bootstrap_files, solve_files

_PRODUCTION = WORKLOADS["production"]
_SPLITS_AND_BUDGET = {
    "bootstrap": {"realizations": 200_000},
    "splits": ["snr", "z_qso", "random"],
    "systematics": {"noise_scale": 0.02, "resolution": 0.015},
}
_TIMES_LARGER = 10
# In `million_forests`, the terms of a few forests are repeated to fill each accumulation file.
_DISTINCT_FORESTS = 100
_FORESTS_PER_BATCH = 5000


def start_up(args: argparse.Namespace, folder: Path) -> Iterator[str]:
    yield _row("`qmle --help`", median([measure([sys.executable, "-m", "qmle", "--help"]) for _ in range(5)]))
    write_picca(folder / "few.fits", _PRODUCTION.forests(20))
    keys = _PRODUCTION.keys | _SPLITS_AND_BUDGET
    for cores, words in ((1, "one core"), (2, "two cores")):
        costs = [measure_qmle([folder / "few.fits"], keys, folder / "out", cores) for _ in range(3)]
        yield _row(f"20 production forests with three splits and a budget, on {words}", median(costs))


def forests_and_cores(args: argparse.Namespace, folder: Path) -> Iterator[str]:
    """The whole of `qmle estimate`. The row of two forests shows what starting and solving cost."""
    forests = _PRODUCTION.forests(_TIMES_LARGER * args.forests)
    files = [folder / f"{number}.fits" for number in range(_TIMES_LARGER)]
    for number, file in enumerate(files):
        write_picca(file, forests[number::_TIMES_LARGER])
    write_picca(folder / "two.fits", forests[:2])

    def estimate(spectra: list[Path], cores: int = 1) -> Cost:
        return measure_qmle(spectra, _PRODUCTION.keys, folder / "out", cores)

    estimate([folder / "two.fits"])  # The first run may compile.
    yield _row("2 production forests", estimate([folder / "two.fits"]))
    yield _row(f"{args.forests:,} production forests", estimate(files[:1]))
    yield _row(f"{len(forests):,} production forests", estimate(files))
    yield _row("the same on two cores", estimate(files, cores=2))


def million_forests(args: argparse.Namespace, folder: Path) -> Iterator[str]:
    """The solve and the bootstrap, of repeated terms under new IDs. Their values do not change the cost."""
    settings = _PRODUCTION.settings
    sums = accumulate(_PRODUCTION.forests(_DISTINCT_FORESTS), settings)
    assert sums.terms is not None
    repeats = _FORESTS_PER_BATCH // _DISTINCT_FORESTS
    terms = ForestTerms.joined([sums.terms] * repeats, settings.bins.shape[1])
    for batches in (args.batches, _TIMES_LARGER * args.batches):
        survey = folder / str(batches)
        survey.mkdir()
        for batch in range(batches):
            ids = batch * _FORESTS_PER_BATCH + np.arange(_FORESTS_PER_BATCH)
            batch_sums = replace(sums, terms=replace(terms, ids=ids), forests=_FORESTS_PER_BATCH)
            origin = Origin(batch=batch, spectra=str(batch), weights="")
            write_accumulation(survey / f"{batch:06d}.npz", batch_sums, settings, origin)
        count = batches * _FORESTS_PER_BATCH
        megabytes = sum(path.stat().st_size for path in survey.iterdir()) / 1e6
        yield _row(
            f"solve and bootstrap of {count:,} forests ({megabytes:,.0f} MB of files)",
            measure([sys.executable, "-m", "benchmarks.scaling", "--solve", survey]),
        )


def _solve_and_resample(folder: Path) -> None:
    paths = sorted(folder.glob("*.npz"))
    bootstrap_files(solve_files(paths, _PRODUCTION.settings, None, Tally()), paths)


def long_forest(args: argparse.Namespace, folder: Path) -> Iterator[str]:
    """The whole of `qmle estimate` on one echelle forest in one piece, with 21 bands up to 0.4 s/km."""

    def estimate(pixels: int) -> Cost:
        path = folder / f"{pixels}.fits"
        write_picca(path, echelle_forests(1, pixels))
        return measure_qmle([path], WORKLOADS["high_resolution_chunk"].keys, folder / "out")

    estimate(args.pixels)  # The first run may compile.
    for pixels in (args.pixels, _TIMES_LARGER * args.pixels):
        yield _row(f"one forest of {pixels:,} pixels in one piece", estimate(pixels))


def _row(work: str, cost: Cost) -> str:
    return f"| {work} | {cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.megabytes:.0f} |"


_MEASUREMENTS: dict[str, Callable[[argparse.Namespace, Path], Iterator[str]]] = {
    function.__name__: function for function in (start_up, forests_and_cores, million_forests, long_forest)
}


def main() -> None:
    args = _arguments()
    if args.solve:
        _solve_and_resample(args.solve)
        return
    print("| work | s on the clock | CPU s | MB of the largest process |\n|---|---|---|---|")
    for name in [args.only] if args.only else _MEASUREMENTS:
        with tempfile.TemporaryDirectory() as folder:
            for row in _MEASUREMENTS[name](args, Path(folder)):
                print(row, flush=True)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_MEASUREMENTS)
    parser.add_argument("--solve", type=Path, help=argparse.SUPPRESS)
    usual = parser.add_argument_group("the usual sizes")
    usual.add_argument("--forests", type=int, default=200, help="in one estimate (default: 200)")
    usual.add_argument(
        "--batches", type=int, default=20, help=f"of {_FORESTS_PER_BATCH} forests in one solve (default: 20)"
    )
    usual.add_argument("--pixels", type=int, default=1000, help="in one forest (default: 1000)")
    args = parser.parse_args()
    if min(args.forests, args.batches, args.pixels) < 1:
        parser.error("--forests, --batches and --pixels must be at least 1")
    return args


if __name__ == "__main__":
    main()
