"""The fast mode's error, and what `accuracy` buys."""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.agreement import largest_gaps
from benchmarks.workloads import WORKLOADS
from qmle import Forest, Result
from qmle.inference.solve import solve
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

_ROWS = ("desi_lite", "production", "one_piece")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=6)
    parser.add_argument("--exact", action="store_true", help="compare with `exact`, not with `accuracy: 4`")
    parser.add_argument("--only", choices=WORKLOADS, nargs="+", default=_ROWS)
    args = parser.parse_args()
    best = {"fisher": "exact"} if args.exact else {"accuracy": 4}
    print("| work | `accuracy` | F | d, b, t over b + t | θ over its error |\n|---|---|---|---|---|")
    for name in args.only:
        work = WORKLOADS[name]
        forests = work.forests(args.forests)
        reference = _estimate(forests, work.keys | best)
        for accuracy in (1, 2, 4) if args.exact else (1, 2):
            result = _estimate(forests, work.keys | {"accuracy": accuracy})
            fisher, theta = largest_gaps(result, reference)
            traces = _largest_gap_in_traces(result, reference)
            print(f"| {name} | {accuracy} | {fisher:.0e} | {traces:.0e} | {theta:.0e} |", flush=True)


def _estimate(forests: list[Forest], keys: dict[str, object]) -> Result:
    settings = parse_settings(keys)
    return solve(accumulate(forests, settings), settings)


def _largest_gap_in_traces(result: Result, reference: Result) -> float:
    ours, theirs = result.sums, reference.sums
    total = np.where(reference.empty, np.inf, theirs.b + theirs.t)
    gaps = abs(np.array([ours.d - theirs.d, ours.b - theirs.b, ours.t - theirs.t]))
    return float((gaps / total).max())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
