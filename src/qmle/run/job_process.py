"""Setting up a process of our own, whether a command, Snakemake itself or one of its jobs.

This module loads no numerics, so that it can run before BLAS does.
"""

import ctypes
import gc
import os
import platform
import shlex
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

from qmle.errors import QmleError

# The parameters of glibc's mallopt(3).
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MOST_KEPT_BYTES = 128 * 2**20
_LARGEST_REUSED_BYTES = 32 * 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
# The environment variable in which Snakemake's process gives the jobs that it starts its ID.
_SNAKEMAKE_PID = "QMLE_SNAKEMAKE_PID"
_SECONDS_BETWEEN_CHECKS = 0.5


def tune_memory() -> None:
    """Change how memory is freed, which saves a few per cent of the time.

    This holds for the whole process, so the Python API never calls it.
    """
    # Imports and compilation make millions of small objects, and hardly any garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Each forest reuses the pages of the last one's arrays.
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)


def make_python_safe_for_a_shell() -> None:
    """Snakemake hands `sys.executable` to a shell unquoted. A bare name on the PATH needs no quotes."""
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", "")])


def end_after(wait_for_parent: Callable[[], None]) -> None:
    """End this process as soon as `wait_for_parent` returns.

    A parent that is killed outright cannot stop the processes that it started, so each watches for that.
    """

    def watch() -> None:
        wait_for_parent()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def tell_jobs_of_snakemake() -> None:
    """Called in Snakemake's process, so that `end_with_snakemake` knows which process to watch.

    On a cluster's node, the Snakemake that starts the job there calls it again.
    """
    os.environ[_SNAKEMAKE_PID] = str(os.getpid())


def end_with_snakemake() -> None:
    """Called in a job, which would otherwise outlive a killed Snakemake and write over a rerun's files."""
    import psutil

    def wait_for_snakemake() -> None:
        # It need not be our parent, since a shell may stand in between.
        with suppress(psutil.NoSuchProcess):
            snakemake_process = psutil.Process(int(os.environ[_SNAKEMAKE_PID]))
            while snakemake_process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_CHECKS)

    if _SNAKEMAKE_PID in os.environ:
        # Python warns of a fork beside any thread, in case it holds a lock. This one holds none.
        warnings.filterwarnings("ignore", r"This process .* is multi-threaded", DeprecationWarning)
        end_after(wait_for_snakemake)


@contextmanager
def logged(log: str) -> Iterator[None]:
    """Send all output to a job's log. A fault shows on the terminal too, and ends in `SystemExit`."""
    terminal = sys.stderr
    with Path(log).open("w", encoding="utf-8") as file, redirect_stdout(file), redirect_stderr(file):
        try:
            yield
        except Exception as error:
            message = f"qmle: error: {error}" if isinstance(error, QmleError) else traceback.format_exc()
            print(message, file=terminal)
            print(message)
            sys.exit(1)
