"""Timing whole commands."""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

_LAUNCHER = Path(__file__).with_name("launcher.py")


@dataclass(frozen=True)
class Cost:
    seconds: float
    """On the wall clock."""
    cpu_seconds: float
    megabytes: float
    """The peak resident memory of the largest process."""


def measure(command: Sequence[str | Path]) -> Cost:
    """Run a command, with one thread to a process."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    finished = subprocess.run(
        [sys.executable, _LAUNCHER, *command],
        env=os.environ | threads,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if finished.returncode:
        sys.exit(f"{command[0]} failed:\n{finished.stderr[-3000:]}")
    return Cost(*map(float, finished.stdout.split()))


def measure_qmle(files: Sequence[Path], keys: dict[str, Any], folder: Path, cores: int = 1) -> Cost:
    """`qmle estimate`, which leaves its result in `folder`."""
    folder.mkdir(exist_ok=True)
    (folder / "settings.yaml").write_text(yaml.safe_dump(keys))
    options: list[str | Path] = [
        "--config",
        folder / "settings.yaml",
        "--output",
        folder,
        "--cores",
        str(cores),
    ]
    return measure([sys.executable, "-m", "qmle", "estimate", *files, *options])


def median(costs: Sequence[Cost]) -> Cost:
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]
