"""The fast mode's error against the exact one, and what `accuracy` buys."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.agreement import largest_gaps
from benchmarks.workloads import WORKLOADS
from qmle.estimator.accumulate import accumulate
from qmle.inference.solve import solve
from qmle.settings import parse_settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=6)
    count = parser.parse_args().forests
    print("| work | `accuracy` | F | d, b, t | θ / σ | s a forest |\n|---|---|---|---|---|---|")
    for name in ("desi_lite", "production", "one_piece"):
        work = WORKLOADS[name]
        forests = work.forests(count)
        settings = parse_settings(work.keys | {"fisher": "exact"})
        exact = solve(accumulate(forests, settings), settings)
        total = np.where(exact.empty, np.inf, exact.sums.b + exact.sums.t)
        for accuracy in (1, 2, 4):
            settings = parse_settings(work.keys | {"accuracy": accuracy})
            accumulate(forests, settings)  # Loads kernels and fills caches.
            start = time.process_time()
            sums = accumulate(forests, settings)
            seconds = (time.process_time() - start) / count
            traces = max((abs(getattr(sums, x) - getattr(exact.sums, x)) / total).max() for x in "dbt")
            fisher, theta = largest_gaps(solve(sums, settings), exact)
            print(
                f"| {name} | {accuracy} | {fisher:.0e} | {traces:.0e} | {theta:.0e} | {seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
