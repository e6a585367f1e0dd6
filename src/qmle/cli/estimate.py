"""Measure the power spectrum of the forests in some files."""

import argparse
import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from qmle.errors import QmleError
from qmle.run.memory_reuse import tune_memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="*", type=Path, metavar="FILES_OR_FOLDERS", help="spectra, or lyspeq file lists")
    add("--config", type=Path, metavar="FILE", help="YAML settings or a lyspeq config (default: DESI's bins)")
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="folder for power.fits and the other results",
    )
    add("--cores", type=int, metavar="N", help="processes to use (default: every core)")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    # BLAS would start a thread for every core as it loads, whatever --cores says.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_memory()
    from qmle.config.settings_file import read_config
    from qmle.settings import Settings

    if args.cores is not None and args.cores < 1:
        raise QmleError("--cores must be at least 1")
    settings, listed, notices = read_config(args.config) if args.config else (Settings(), [], [])
    for notice in notices:
        print(f"{args.config}: {notice}", file=sys.stderr)
    paths = args.paths or listed
    if not paths:
        raise QmleError("no spectra given; name files or folders, or a lyspeq config with FileNameList")

    from qmle.report.outputs import write_outputs
    from qmle.report.summary import summary
    from qmle.run.local import run_estimate
    from qmle.run.old_sources import FileSource
    from qmle.run.workers import usable_cores

    cores = args.cores or usable_cores()
    source = FileSource(paths, settings, cores)
    with _scratch_folder(args.output) as scratch:
        result = run_estimate(source, source.settings, scratch, cores=cores, progress=not args.quiet)
        write_outputs(result, args.output)
    print(summary(result))
    print(f"Wrote {args.output / 'power.fits'}, with plots and other formats beside it.")
    return 0


@contextlib.contextmanager
def _scratch_folder(output: Path) -> Iterator[Path]:
    """Finished batches wait here until the result is written. One run at a time may use it."""
    import fcntl

    scratch, is_new = output / ".batches", not output.exists()
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        lock = os.open(scratch, os.O_RDONLY)
    except OSError as error:
        raise QmleError(f"{output}: cannot make this output folder: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise QmleError(
                f"{output}: another `qmle estimate` is writing there; wait, or use another folder"
            ) from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        try:
            yield scratch
        except BaseException:
            with contextlib.suppress(OSError):  # Leave nothing behind but finished work.
                scratch.rmdir()
                if is_new:
                    output.rmdir()
            raise
        shutil.rmtree(scratch, ignore_errors=True)
    finally:
        os.close(lock)
