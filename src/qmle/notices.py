"""Notices on the terminal about how a run is going, which are not part of its result."""

import multiprocessing
import sys
from functools import cache
from typing import Any

from tqdm import tqdm

SPEAKING_WORKER = "qmle's first worker"
"""The name of the one process in a pool that prints notices. The others would only repeat them."""


@cache
def notify_once(message: str) -> None:
    """Print a notice, unless this process has printed it already or leaves that to another worker."""
    if multiprocessing.current_process().name in ("MainProcess", SPEAKING_WORKER):
        # Unlike print, tqdm.write does not break a progress bar.
        tqdm.write(message, file=sys.stderr)


def progress_bar(*arguments: Any, **options: Any) -> tqdm:
    """A bar as `tqdm` makes it from these arguments, but safe to show while workers are forked."""
    return _BarWithoutThread(*arguments, miniters=1, **options)


class _BarWithoutThread(tqdm):
    # tqdm's thread takes the lock of the bars now and then, and a worker forked just then could never print.
    monitor_interval = 0
