"""Where a forest's time goes."""

import argparse
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.workloads import WORKLOADS
from qmle import Forest
from qmle.estimator.stopwatch import Stopwatch
from qmle.run.accumulate import accumulate
from qmle.settings import Settings
from qmle.theory.fiducial import fiducial_power

# Only this benchmark iterates. The others compare answers, and each code smooths θ in its own way.
_HIGH_RESOLUTION = WORKLOADS["high_resolution"]
_WORKLOADS = WORKLOADS | {
    "three_iterations": replace(_HIGH_RESOLUTION, keys=_HIGH_RESOLUTION.keys | {"iterations": 3})
}
_THETA_OVER_FIDUCIAL = 0.2
_ROWS = ("desi_lite", "production", "one_piece", "high_resolution", "three_iterations")


def matrix_product_rate() -> float:
    """Double-precision operations a second, at best."""
    matrix = np.ones((1500, 1500))
    times = []
    for _ in range(5):
        start = time.process_time()
        matrix @ matrix.copy()
        times.append(time.process_time() - start)
    return 2 * len(matrix) ** 3 / min(times)


def milliseconds_by_step(name: str, count: int) -> dict[str, float]:
    work = _WORKLOADS[name]
    forests = work.sample(count)
    accumulate(forests[::4], work.settings)  # Loads kernels and fills caches.
    watch = Stopwatch()
    _iterate(forests, work.settings, watch)
    steps = {step: 1e3 * seconds / len(forests) for step, seconds in watch.seconds.items()}
    return steps | {"all": sum(steps.values())}


def _iterate(forests: list[Forest], settings: Settings, watch: Stopwatch) -> None:
    """Pass over the forests once for each iteration. In the later ones, C holds a θ of fixed size.

    That θ stands for a survey's estimate. The estimate from so few forests would be several times the
    fiducial in the lowest bands, and would grow with each iteration. Such a θ takes longer.
    """
    accumulate(forests, settings, watch=watch)
    power = fiducial_power(settings.fiducial, settings.bins.k_centres, settings.bins.z_centres)
    for _ in range(settings.iterations - 1):
        accumulate(forests, settings, _THETA_OVER_FIDUCIAL * power, watch=watch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=60)
    parser.add_argument("--only", choices=_WORKLOADS, nargs="+", default=_ROWS)
    args = parser.parse_args()
    columns = {name: milliseconds_by_step(name, args.forests) for name in args.only}

    print(f"Matrix products run at {matrix_product_rate() / 1e9:.0f} GFLOP/s. Cells: ms a forest.\n")
    print(f"| step | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for step in max(columns.values(), key=len):
        cells = (f"{steps[step]:.1f}" if step in steps else "" for steps in columns.values())
        print(f"| {step} | {' | '.join(cells)} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
