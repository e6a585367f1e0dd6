"""Running jobs on several cores, with one thread each so that none fight for a core."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from qmle.errors import QmleError

Job = TypeVar("Job")
Answer = TypeVar("Answer")
# A worker gets its function once, since the settings that it holds can be large.
_function: Callable[[Any], Any]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(function: Callable[[Job], Answer], jobs: Iterable[Job], cores: int) -> Iterator[Answer]:
    """Yield `function(job)` for each job, as they finish. Jobs are drawn as needed, so memory stays flat."""
    with threadpool_limits(1):
        if cores == 1:
            yield from map(function, jobs)
            return
        # Forked workers start at once, and do not run the user's script again.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(cores, context, initializer=_start_worker, initargs=(function,))
        running: set[Future[Answer]] = set()
        try:
            for job in jobs:
                running.add(pool.submit(_run_job, job))
                if len(running) > cores:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except BrokenProcessPool:
            raise QmleError(
                "a worker process died, most likely for lack of memory; try fewer cores"
            ) from None
        finally:
            if running:  # After a fault or an interrupt, nobody wants to wait for the rest.
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
            pool.shutdown(cancel_futures=True)


def _start_worker(function: Callable[[Any], Any]) -> None:
    global _function
    _function = function
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _run_job(job: Any) -> Any:
    return _function(job)


def _end_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers, so each watches for that itself."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
