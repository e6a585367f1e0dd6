"""The program that each MPI process runs. It imports nothing of qmle.

It is `qsonic-fit` with four changes: compiled code is cached, the fit of the variance starts in bounds,
--stack-dA is read as a number, and quickquasars' resolution matrices are found in either of their places.
Each process also ends with the job that started it, and leaves a mark if it gets to the end of its work.
"""

import os
import threading
import time
from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import suppress
from functools import partial, partialmethod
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

    from qsonic import io, picca_continuum
    from qsonic.scripts import qsonic_fit

    fitter = picca_continuum.VarLSSFitter
    fitter.fit = partialmethod(_fit_from_inside_the_bounds, fitter.fit)
    qsonic_fit.get_parser = partial(_parser_with_a_numeric_stack, qsonic_fit.get_parser)
    io.read_onehealpix_file_mock = partial(read_quickquasars, io.read_onehealpix_file_mock)
    qsonic_fit.main()

    from mpi4py import MPI

    Path(f"{FINISHED}.{MPI.COMM_WORLD.Get_rank()}").touch()


def _fit_from_inside_the_bounds(fitter: Any, fit: Callable[..., Any], guess: Any, **options: Any) -> Any:
    """Fit the variance from a first guess that has been moved inside the bounds.

    qsonic's guess is a spline through its last fit, and it gives a bin up if that is below zero. In a
    side band or a calibration region the variance is nearly zero, so this happens by chance.
    """
    return fit(fitter, guess.clip(*_INSIDE_THE_BOUNDS), **options)


def _parser_with_a_numeric_stack(get_parser: Callable[[], ArgumentParser]) -> ArgumentParser:
    """qsonic 1.2.2 leaves the value of --stack-dA as text, and then fails to divide by it."""
    parser = ArgumentParser(parents=[get_parser()], add_help=False, conflict_handler="resolve")
    parser.add_argument("--stack-dA", type=float)
    return parser


def read_quickquasars(
    read: Callable[..., list[Any]],
    catalogue: Any,
    *,
    input_dir: str,
    arms_to_keep: list[str],
    skip_resomat: bool,
    read_true_continuum: bool,
) -> list[Any]:
    """The spectra of one pixel of quickquasars, with their resolution matrices from either of two places.

    `read` is qsonic's own reader, which knows only the one matrix for each arm in the truth file. With
    --save-resolution, quickquasars puts one for each quasar in the file of spectra instead.
    """
    import fitsio

    pixel = catalogue["HPXPIXEL"][0]
    (path,) = Path(input_dir, str(pixel // 100), str(pixel)).glob(f"spectra-*-{pixel}.fits")
    truth = path.with_name(path.name.replace("spectra", "truth"))
    is_for_qsonic = skip_resomat
    if truth.exists() and not skip_resomat:
        with fitsio.FITS(str(truth)) as file:
            is_for_qsonic = any(f"{arm}_RESOLUTION" in file for arm in arms_to_keep)
    if is_for_qsonic:
        return read(catalogue, input_dir, arms_to_keep, skip_resomat, read_true_continuum)

    spectra = read(catalogue, input_dir, arms_to_keep, True, read_true_continuum)
    with fitsio.FITS(str(path)) as file:
        rows = {id_: row for row, id_ in enumerate(file["FIBERMAP"].read_column("TARGETID").tolist())}
        for spectrum in spectra:
            row = rows[spectrum.targetid]
            spectrum.reso = {arm: file[f"{arm}_RESOLUTION"][row, :, :][0] for arm in arms_to_keep}
    return spectra


def _end_with(pid: int) -> None:
    """End this process once that one is gone. A job that is killed outright cannot stop qsonic itself."""
    with suppress(psutil.NoSuchProcess):
        job = psutil.Process(pid)
        while job.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)


if __name__ == "__main__":
    main()
