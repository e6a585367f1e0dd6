"""The program that each MPI process runs. It imports nothing of qmle.

It is `qsonic-fit` with two changes: compiled code is cached, and the fit of the variance starts in bounds.
Each process also ends with the job that started it, and leaves a mark if it gets to the end of its work.
"""

import os
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

JOB_PID = "QMLE_QSONIC_JOB_PID"
"""The environment variable that holds the ID of the process that waits for qsonic."""
FINISHED = "finished"
"""Each process that has done all its work leaves a file of this name, with its rank as the suffix."""

_SECONDS_BETWEEN_CHECKS = 0.5
# qsonic bounds the variance of δ and the noise factor by 0 and 2.
_INSIDE_THE_BOUNDS = (1e-6, 2 - 1e-6)


def main() -> None:
    if pid := os.environ.get(JOB_PID):
        threading.Thread(target=_end_with, args=(int(pid),), daemon=True).start()

    import numba

    # Each process of each run would otherwise spend 20 s compiling.
    numba.njit = partial(numba.njit, cache=True)

    from qsonic.picca_continuum import VarLSSFitter
    from qsonic.scripts import qsonic_fit

    fit_variance = VarLSSFitter.fit

    def fit_from_inside_the_bounds(fitter: Any, guess: Any, *args: Any, **kwargs: Any) -> Any:
        """Fit the variance from a first guess that has been moved inside the bounds.

        qsonic's guess is a spline through its last fit, and it gives a bin up if that is below zero. In a
        side band or a calibration region the variance is nearly zero, so this happens by chance.
        """
        return fit_variance(fitter, guess.clip(*_INSIDE_THE_BOUNDS), *args, **kwargs)

    VarLSSFitter.fit = fit_from_inside_the_bounds
    qsonic_fit.main()

    from mpi4py import MPI

    Path(f"{FINISHED}.{MPI.COMM_WORLD.Get_rank()}").touch()


def _end_with(pid: int) -> None:
    """End this process once that one is gone. A job that is killed outright cannot stop qsonic itself."""
    with suppress(psutil.NoSuchProcess):
        job = psutil.Process(pid)
        while job.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)


if __name__ == "__main__":
    main()
