"""Setting up a process of our own, whether a command, Snakemake itself or one of its jobs.

This module loads no numerics, so that it can run before BLAS does.
"""

import ctypes
import gc
import os
import platform
import shlex
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from qmle.errors import QmleError

# The parameters of glibc's mallopt(3).
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MOST_KEPT_BYTES = 128 * 2**20
_LARGEST_REUSED_BYTES = 32 * 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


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
