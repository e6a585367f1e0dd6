"""Running jobs on several cores, with one thread each so that none fight for a core."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from multiprocessing.process import BaseProcess
from multiprocessing.synchronize import Semaphore
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from qmle.errors import QmleError
from qmle.notices import SPEAKING_WORKER
from qmle.run.job_process import end_after

Job = TypeVar("Job")
Answer = TypeVar("Answer")
# A worker gets its function once, since the settings that it holds can be large.
_function: Callable[[Any], Any]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    function: Callable[[Job], Answer], jobs: Iterable[Job], cores: int
) -> Generator[Answer, None, None]:
    """Yield `function(job)` for each job, as they finish. Jobs are drawn as needed, so memory stays flat."""
    with threadpool_limits(1):
        if cores == 1:
            yield from map(function, jobs)
            return
        # Forked workers start at once, but only Linux's own libraries are safe to fork.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        others = set(multiprocessing.active_children())
        workers: set[BaseProcess] = set()
        pool = ProcessPoolExecutor(cores, context, _start_worker, (function, context.Semaphore(1)))
        running: set[Future[Answer]] = set()
        try:
            for job in jobs:
                with _main_script_hidden():  # The pool starts its workers as the jobs come.
                    running.add(pool.submit(_run_job, job))
                if len(workers) < cores:
                    workers |= set(multiprocessing.active_children()) - others
                if len(running) > cores:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except BrokenProcessPool:
            _stop(workers)
            pool.shutdown()
            raise QmleError(_cause_of_death({worker.exitcode for worker in workers})) from None
        finally:
            if running:  # After a fault or an interrupt, nobody wants to wait for the rest.
                _stop(set(multiprocessing.active_children()) - others)
            pool.shutdown(cancel_futures=True)


def run_jobs_in_order(
    function: Callable[[Job], Answer], jobs: Iterable[Job], cores: int
) -> Generator[Answer, None, None]:
    """As `run_jobs`, but in the jobs' order, so that not even rounding depends on which core was first."""
    early: dict[int, Answer] = {}
    wanted = 0
    with closing(run_jobs(partial(_numbered, function), enumerate(jobs), cores)) as answers:
        for number, answer in answers:
            early[number] = answer
            while wanted in early:
                yield early.pop(wanted)
                wanted += 1


def call_all(steps: Sequence[Callable[[], None]], cores: int) -> None:
    """Call every step, in any order. Forked workers inherit the steps, so their data need no copying."""
    for _ in run_jobs(partial(_call, steps), range(len(steps)), min(cores, len(steps))):
        pass


def _call(steps: Sequence[Callable[[], None]], number: int) -> None:
    steps[number]()


def _numbered(function: Callable[[Job], Answer], job: tuple[int, Job]) -> tuple[int, Answer]:
    return job[0], function(job[1])


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep the workers that are spawned inside from running the main script again.

    Python does that in case they need something that the script defines, which ours never do. A script of
    the workflow would die of it, as would a user's script without `if __name__ == "__main__"`. Python
    makes an exception for a main module that is itself named `__main__`, so it takes that name for now.
    """
    main = sys.modules["__main__"]
    own_spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = own_spec


def _stop(workers: set[BaseProcess]) -> None:
    for worker in workers:
        worker.terminate()


def _cause_of_death(exit_codes: set[int | None]) -> str:
    """The message for a pool whose workers ended so. A negative code is a signal."""
    # Once one worker has died, the pool ends the others with SIGTERM.
    codes = [code for code in exit_codes if code and code != -signal.SIGTERM]
    if -signal.SIGKILL in codes:
        return "a worker process was killed, most likely for lack of memory; try fewer cores"
    how = ""
    if codes:
        code = min(codes)
        how = f" with status {code}" if code > 0 else f" of signal {-code} ({signal.strsignal(-code)})"
    return f"a worker process died{how}; any message of its own is above, and one core needs no workers"


def _start_worker(function: Callable[[Any], Any], right_to_speak: Semaphore) -> None:
    global _function
    _function = function
    if right_to_speak.acquire(block=False):
        multiprocessing.current_process().name = SPEAKING_WORKER
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None
    end_after(parent.join)


def _run_job(job: Any) -> Any:
    return _function(job)
