"""How time and memory grow with cores, forests and pixels."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.processes import measure, measure_qmle, median
from benchmarks.workloads import WORKLOADS, echelle_forests
from qmle.mocks.delta_files import write_picca

_PRODUCTION = WORKLOADS["production"]


def start_up(folder: Path) -> str:
    cost = median([measure([sys.executable, "-m", "qmle", "--help"]) for _ in range(5)])
    return f"`qmle --help`: {cost.seconds:.2f} s"


def forests_and_cores(folder: Path) -> str:
    forests, files = _PRODUCTION.forests(1502), [folder / f"{n}.fits" for n in range(11)]
    write_picca(files[0], forests[:2])
    for n, file in enumerate(files[1:]):
        write_picca(file, forests[2 + n :: 10])

    def run(count: int, cores: int) -> tuple[float, float]:
        cost = measure_qmle(files[: count + 1], _PRODUCTION.keys, folder / "out", cores)
        return cost.seconds, cost.megabytes

    setup = min(run(0, 1)[0] for _ in range(2))
    (few, few_mb), (many, many_mb), (both, _) = run(1, 1), run(10, 1), run(10, 2)
    return (
        f"150 forests: {few - setup:.1f} s after {setup:.1f} s of set-up, {few_mb:.0f} MB\n"
        f"1500 forests: {many - setup:.1f} s, {many_mb:.0f} MB\n"
        f"the same on two cores: {both - setup:.1f} s, {(many - setup) / (both - setup):.2f} times as fast "
        f"({many / both:.2f} with the set-up)"
    )


def million_forests(folder: Path) -> str:
    """The terms of 100 forests stand for all, under new IDs. The cost does not depend on their values."""
    from qmle.records.sums import ForestTerms
    from qmle.results.accumulation import Origin, write_accumulation
    from qmle.run.accumulate import accumulate

    settings, batches, each = _PRODUCTION.settings, 200, 5000
    sums = accumulate(_PRODUCTION.forests(100), settings)
    assert sums.terms is not None
    terms = ForestTerms.joined([sums.terms] * (each // 100), settings.bins.shape[1])

    def write(batch: int, kept: ForestTerms | None) -> int:
        path, origin = folder / f"{batch:03d}.npz", Origin(batch=batch, spectra=str(batch), weights="")
        write_accumulation(path, replace(sums, terms=kept, forests=each), settings, origin)
        return path.stat().st_size

    fixed = write(0, None)
    sizes = [write(n, replace(terms, ids=n * each + np.arange(each))) for n in range(batches)]
    cost = measure([sys.executable, "-m", "benchmarks.scaling", "--solve", folder])
    return (
        f"accumulation file: {fixed / 1e6:.1f} MB, plus {(sizes[0] - fixed) / each / 1e3:.1f} kB a forest\n"
        f"solve and bootstrap of {batches * each:,} forests: {cost.seconds:.0f} s, {cost.megabytes:.0f} MB"
    )


def _solve_and_resample(folder: Path) -> None:
    from qmle.inference.covariance.bootstrap import with_bootstrap
    from qmle.inference.covariance.quasar_terms import LazyBatches
    from qmle.records.tally import Tally
    from qmle.results.accumulation import read_terms
    from qmle.run.iteration import solve_files

    paths = sorted(folder.glob("*.npz"))
    with_bootstrap(solve_files(paths, _PRODUCTION.settings, None, Tally()), LazyBatches(read_terms, paths))


def long_forest(folder: Path) -> str:
    pixels = 10_000
    write_picca(folder / "long.fits", echelle_forests(1, pixels))
    cost = measure_qmle([folder / "long.fits"], WORKLOADS["high_resolution_chunk"].keys, folder / "out")
    return f"{pixels:,} pixels, 21 bands to 0.4 s/km: {cost.cpu_seconds:.0f} s, {cost.megabytes:.0f} MB"


_MEASUREMENTS: dict[str, Callable[[Path], str]] = {
    function.__name__: function for function in (start_up, forests_and_cores, million_forests, long_forest)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_MEASUREMENTS)
    parser.add_argument("--solve", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.solve:
        _solve_and_resample(args.solve)
        return
    for name in [args.only] if args.only else _MEASUREMENTS:
        with tempfile.TemporaryDirectory() as folder:
            print(_MEASUREMENTS[name](Path(folder)), flush=True)


if __name__ == "__main__":
    main()
