"""Timing whole commands."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml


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
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            command,
            stdout=log,
            stderr=log,
            env=os.environ | threads,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if status:
            log.seek(0)
            sys.exit(f"{command[0]} failed:\n{log.read()[-3000:]}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)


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
