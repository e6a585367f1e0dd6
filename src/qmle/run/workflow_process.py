"""What Snakemake's own process and its jobs need around the work itself."""

import os
import shlex
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from threadpoolctl import threadpool_limits

# MERGED: How Snakemake's jobs find Python.


def make_python_safe_for_a_shell() -> None:
    """Snakemake hands `sys.executable` to a shell unquoted. A bare name on the PATH needs no quotes."""
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", "")])


# MERGED: Running a short script inside Snakemake's own process, where it need not import everything again.

# A script redirects the output of the whole process, so only one may run at a time.
_ONE_AT_A_TIME = threading.Lock()


def run_script(script: Path, **job: Any) -> bool:
    """The script sees the arguments as the fields of `snakemake`. False if it exits with a fault."""
    with _ONE_AT_A_TIME, threadpool_limits(1):
        if str(script.parent) not in sys.path:
            sys.path.append(str(script.parent))
        try:
            exec(compile(script.read_bytes(), script, "exec"), {"snakemake": SimpleNamespace(**job)})
        except SystemExit as stop:
            return not stop.code
    return True
