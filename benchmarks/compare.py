"""Time qmle and its peers on the same files and settings, on one core, and check that they agree."""

import argparse
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.agreement import largest_gaps
from benchmarks.lyspeq import TABLE_PROGRAM, Lyspeq, lyspeq_sums
from benchmarks.picca import forests_used, measure_picca
from benchmarks.processes import measure_qmle
from benchmarks.samples import Sample, write_samples
from benchmarks.slopes import Run, Timing, time_in_turns
from benchmarks.workloads import WORKLOADS, Workload
from qmle import read_result
from qmle.inference.solve import solve
from qmle.settings import parse_settings

# Limits on F and on θ in σ. lyspeq applies the z kernel after the resolution matrix, which moves F by 0.4%.
_LIMITS = {"lyspeq": (1e-2, 0.1), "exact": (1e-3, 0.03)}
_COLUMNS = (
    "work | peer | its s a forest | set-up s | MB | qmle's s a forest | set-up s | MB | ratio | ΔF | Δθ/σ"
)


def main() -> None:
    args = _arguments()
    print(f"| {_COLUMNS} |\n|{'---|' * (_COLUMNS.count('|') + 1)}")
    agree = True
    for name in args.only or WORKLOADS:
        with tempfile.TemporaryDirectory() as folder:
            agree &= _compare(name, args, Path(folder))
    if not agree:
        sys.exit(f"The answers differ by more than their limits, {_LIMITS}.")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peer", type=Path, metavar="PATH", help="LyaPowerEstimate (default: our exact mode)"
    )
    parser.add_argument("--picca", type=Path, metavar="PATH", help="picca_Pk1D.py, for the production row")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="keeps lyspeq's tables for later runs")
    parser.add_argument("--forests", type=int, default=200, help="for qmle and picca (default: 200)")
    parser.add_argument("--peer-forests", type=int, default=6, help="of those, for lyspeq (default: 6)")
    parser.add_argument("--rounds", type=int, default=3, help="of qmle and picca in turn (default: 3)")
    parser.add_argument("--only", choices=WORKLOADS, nargs="+", help="these rows of the table")
    args = parser.parse_args()
    if args.peer is not None and not (args.peer.is_file() and args.peer.with_name(TABLE_PROGRAM).is_file()):
        parser.error(f"--peer {args.peer}: it must be LyaPowerEstimate, with {TABLE_PROGRAM} beside it")
    if args.picca is not None and not args.picca.is_file():
        parser.error(f"--picca {args.picca}: there is no such file")
    if min(args.forests, args.peer_forests, args.rounds) < 1:
        parser.error("--forests, --peer-forests and --rounds must be at least 1")
    return args


def _compare(name: str, args: argparse.Namespace, folder: Path) -> bool:
    """Print the rows of one workload, and tell whether the answers agree."""
    work = WORKLOADS[name]
    many, few = write_samples(work, args.forests, args.peer_forests, folder)
    if args.peer is None:
        peer = "exact"
        theirs, gaps = _beside_exact(work, few, folder)
    else:
        peer = "lyspeq"
        lyspeq = Lyspeq.with_tables(args.peer, few.files, work.settings, args.tables or folder)
        theirs, gaps = _beside_lyspeq(lyspeq, work, few, folder)
    runs: list[Run] = [partial(measure_qmle, keys=work.keys, folder=folder / "ours")]
    if args.picca is not None and name == "production":
        runs.append(partial(measure_picca, args.picca, folder=folder / "picca"))
    ours, *piccas = time_in_turns(runs, many.files, many.count, args.rounds)
    _print_row(work.title, peer, theirs, ours, *(f"{gap:.1g}" for gap in gaps))
    for picca in piccas:
        if (used := forests_used(folder / "picca")) < many.count:
            sys.exit(f"picca used only {used} of {many.count} forests.")
        _print_row(work.title, "picca", picca, ours, "", "")
    return all(gap <= limit for gap, limit in zip(gaps, _LIMITS[peer], strict=True))


def _beside_exact(work: Workload, few: Sample, folder: Path) -> tuple[Timing, tuple[float, float]]:
    timing = _time(partial(measure_qmle, keys=work.keys | {"fisher": "exact"}, folder=folder / "theirs"), few)
    measure_qmle(few.files, work.keys, folder / "ours")
    return timing, largest_gaps(read_result(folder / "ours"), read_result(folder / "theirs"))


def _beside_lyspeq(
    lyspeq: Lyspeq, work: Workload, few: Sample, folder: Path
) -> tuple[Timing, tuple[float, float]]:
    timing = _time(partial(lyspeq.measure, settings=work.settings, folder=folder / "theirs"), few)
    keys: dict[str, Any] = work.keys | {"noise_smoothing_pixels": None, "bootstrap": 0}
    if work.settings.noise_smoothing_pixels:
        # The codes smooth differently. Either is unbiased, but only equal weights give equal sums.
        lyspeq.measure(few.files, parse_settings(keys), folder / "theirs")
    measure_qmle(few.files, keys, folder / "ours")
    ours = read_result(folder / "ours")
    # lyspeq damps a Fisher matrix of so few forests, so one solver takes both sets of sums.
    theirs = solve(lyspeq_sums(folder / "theirs", ours.sums), ours.settings)
    with_tables = replace(timing, setup=timing.setup + lyspeq.table_seconds)
    return with_tables, largest_gaps(ours, theirs)


def _time(run: Run, sample: Sample) -> Timing:
    """Of a slow code, which one round must do for."""
    return time_in_turns([run], sample.files, sample.count, rounds=1)[0]


def _print_row(title: str, peer: str, theirs: Timing, ours: Timing, *gaps: str) -> None:
    cells = (title, peer, theirs, ours, f"{theirs.each / ours.each:.3g}", *gaps)
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
