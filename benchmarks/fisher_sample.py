"""What `fisher_sample` saves on a survey of production forests, and how far it moves the answer."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import qmle
from benchmarks.processes import measure_qmle
from benchmarks.workloads import WORKLOADS
from qmle.mocks.delta_files import write_picca

_PRODUCTION = WORKLOADS["production"]
_FORESTS_PER_FILE = 100


def write_survey(folder: Path, count: int) -> None:
    forests = _PRODUCTION.forests(count)
    for start in range(0, count, _FORESTS_PER_FILE):
        write_picca(folder / f"delta-{start}.fits", forests[start : start + _FORESTS_PER_FILE])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=30_000)
    parser.add_argument("--share", type=float, default=0.15)
    parser.add_argument("--cores", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "deltas").mkdir()
        write_survey(folder / "deltas", args.forests)
        for label, keys in {"all": {}, "sample": {"fisher_sample": args.share}}.items():
            cost = measure_qmle([folder / "deltas"], _PRODUCTION.keys | keys, folder / label, args.cores)
            print(f"F from {label}: {1000 * cost.cpu_seconds / args.forests:.1f} ms a forest", flush=True)
        whole, sampled = qmle.read_result(folder / "all"), qmle.read_result(folder / "sample")
    shift = (sampled.power - whole.power) / whole.best_error
    error_change = sampled.best_error / whole.best_error - 1
    print(f"bins with a power: {np.isfinite(whole.power).sum()} and {np.isfinite(sampled.power).sum()}")
    print(f"P moves by {np.sqrt(np.nanmean(shift**2)):.3f}σ rms, and {np.nanmax(abs(shift)):.3f}σ at most")
    print(f"the bootstrap's errors change by {np.sqrt(np.nanmean(error_change**2)):.1%} rms")


if __name__ == "__main__":
    main()
