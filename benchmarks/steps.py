"""Where a forest's time goes, and how near each step runs to the machine's matrix-product rate."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.workloads import WORKLOADS
from qmle.estimator.accumulate import accumulate
from qmle.estimator.stopwatch import Stopwatch


def matrix_product_rate() -> float:
    """Double-precision operations a second, at best."""
    matrix, times = np.ones((1500, 1500)), []
    for _ in range(5):
        start = time.process_time()
        matrix @ matrix.copy()
        times.append(time.process_time() - start)
    return 2 * len(matrix) ** 3 / min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=60)
    count = parser.parse_args().forests
    rate, watches = matrix_product_rate(), {}
    for name, work in WORKLOADS.items():
        accumulate(work.forests(count // 4 + 1, seed=2), work.settings)  # Loads kernels and fills caches.
        watches[name] = Stopwatch()
        accumulate(work.forests(count), work.settings, watch=watches[name])

    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s. Cells: ms a forest (share of that rate).\n")
    print(f"| step | {' | '.join(watches)} |\n|{'---|' * (len(watches) + 1)}")
    for watch in watches.values():
        watch.seconds["all"], watch.flops["all"] = sum(watch.seconds.values()), sum(watch.flops.values())
    for step in watches["production"].seconds:
        print(f"| {step} | {' | '.join(_cell(watch, step, count, rate) for watch in watches.values())} |")


def _cell(watch: Stopwatch, step: str, count: int, rate: float) -> str:
    seconds, flops = watch.seconds[step], watch.flops[step]
    share = f" ({flops / seconds / rate:.0%})" if flops else ""
    return f"{1e3 * seconds / count:.1f}{share}" if seconds else ""


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
