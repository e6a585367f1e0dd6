"""Running a short script inside Snakemake's own process, where it need not import everything again."""

import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from threadpoolctl import threadpool_limits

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
