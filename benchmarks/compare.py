"""Time qmle and lyspeq on the same files and settings, on one core, and check that they agree."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.agreement import largest_gaps
from benchmarks.peer import TABLE_PROGRAM, measure_peer, peer_sums, prepare_tables
from benchmarks.processes import Cost, measure_qmle, median
from benchmarks.workloads import WORKLOADS, Workload
from qmle import read_result
from qmle.inference.solve import solve
from qmle.io.spectra.picca_writer import write_picca
from qmle.settings import parse_settings

_FEW = 2
# Limits on F and on θ in σ. lyspeq applies the z kernel after the resolution matrix, which moves F by 0.4%.
_LIMITS = {"lyspeq": (1e-2, 0.1), "exact": (1e-3, 0.03)}

Runner = Callable[[Sequence[Path], dict[str, Any], Path], Cost]


@dataclass(frozen=True)
class Timing:
    setup: float
    each: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.each:.3g} | {self.setup:.1f} | {self.megabytes:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peer", type=Path, metavar="PATH", help="LyaPowerEstimate (default: our exact mode)"
    )
    parser.add_argument("--forests", type=int, default=12, help="forests to time (default: 12)")
    parser.add_argument("--only", choices=WORKLOADS, help="one row of the table")
    args = parser.parse_args()
    if args.peer is not None and not (args.peer.is_file() and args.peer.with_name(TABLE_PROGRAM).is_file()):
        parser.error(f"--peer {args.peer}: it must be LyaPowerEstimate, with {TABLE_PROGRAM} beside it")
    if args.forests < 1:
        parser.error("--forests must be at least 1")

    other = "exact" if args.peer is None else "lyspeq"
    costs = "{0} s a forest | set-up s | MB"
    print(f"| work | {costs.format(other)} | {costs.format('qmle')} | ratio | ΔF | Δθ/σ |\n|{'---|' * 10}")
    agree = True
    for name in [args.only] if args.only else WORKLOADS:
        with tempfile.TemporaryDirectory() as folder:
            theirs, ours, gaps = _compare(WORKLOADS[name], args.forests, args.peer, Path(folder))
        cells = (
            WORKLOADS[name].title,
            theirs,
            ours,
            f"{theirs.each / ours.each:.0f}",
            *(f"{gap:.1g}" for gap in gaps),
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        agree &= all(gap <= limit for gap, limit in zip(gaps, _LIMITS[other], strict=True))
    if not agree:
        sys.exit(f"The answers differ by more than {_LIMITS[other]}.")


def _compare(
    work: Workload, count: int, peer: Path | None, folder: Path
) -> tuple[Timing, Timing, tuple[float, float]]:
    forests, files = work.forests(_FEW + count), [folder / "few.fits", folder / "rest.fits"]
    write_picca(files[0], forests[:_FEW])
    write_picca(files[1], forests[_FEW:])
    prepare_tables(files, work.settings, folder / "tables")

    def baseline(files: Sequence[Path], keys: dict[str, Any], output: Path) -> Cost:
        if peer is None:
            return measure_qmle(files, keys | {"fisher": "exact"}, output)
        return measure_peer(peer.absolute(), files, parse_settings(keys), output, folder / "tables")

    # Our runs are short enough for the machine's noise to matter, so they are repeated.
    theirs = _time(baseline, files, count, work.keys, folder / "theirs", repeats=1)
    ours = _time(measure_qmle, files, count, work.keys, folder / "ours", repeats=5)
    if peer is not None and work.settings.noise_smoothing_pixels:
        # The codes smooth differently. Either is unbiased, but only equal weights give equal sums.
        plain = work.keys | {"noise_smoothing_pixels": None, "bootstrap": 0}
        baseline(files, plain, folder / "theirs")
        measure_qmle(files, plain, folder / "ours")
    result = read_result(folder / "ours")
    if peer is None:
        return theirs, ours, largest_gaps(result, read_result(folder / "theirs"))
    # lyspeq damps a Fisher matrix of so few forests, so one solver takes both sets of sums.
    return (
        theirs,
        ours,
        largest_gaps(result, solve(peer_sums(folder / "theirs", result.sums), result.settings)),
    )


def _time(
    run: Runner, files: list[Path], count: int, keys: dict[str, Any], output: Path, repeats: int
) -> Timing:
    """A forest's time is the slope from a small run to a large one. Set-up is the rest of a first run."""
    first = run(files[:1], keys, output)
    pairs = [(run(files[:1], keys, output), run(files, keys, output)) for _ in range(repeats)]
    small, large = (median(costs) for costs in zip(*pairs, strict=True))
    each = (large.seconds - small.seconds) / count
    return Timing(first.seconds - _FEW * each, each, large.megabytes)


if __name__ == "__main__":
    main()
