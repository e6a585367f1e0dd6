"""The commands that start from spectra or their settings: `estimate`, `inspect` and `convert`."""

import argparse
import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from qmle.errors import QmleError
from qmle.run.job_process import tune_memory


def add_estimate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "paths",
        nargs="*",
        type=Path,
        metavar="FILES_OR_FOLDERS",
        help="files of spectra, folders of them, or file lists (default: a lyspeq config's FileNameList)",
    )
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="settings in YAML, or a lyspeq config (default: the settings that suit DESI's deltas)",
    )
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for power.fits and the other results",
    )
    add("--cores", type=int, metavar="N", help="the number of processes (default: one for every core)")
    add("--quiet", action="store_true", help="show no progress bar")


def estimate(args: argparse.Namespace) -> int:
    """Measure the power spectrum of the forests in some files.

    It writes power.fits, plots and other formats, and prints a summary that ends with any warnings. If the
    run is killed, the same command goes on from the batches that it had finished.
    """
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
    from qmle.run.local import estimate_files
    from qmle.run.workers import call_all, usable_cores

    cores = args.cores or usable_cores()
    with _scratch_folder(args.output) as scratch:
        result = estimate_files(paths, settings, scratch, cores=cores, progress=not args.quiet)
        write_outputs(result, args.output, partial(call_all, cores=cores))
    print(summary(result))
    print(f"Wrote {args.output / 'power.fits'}, with plots and other formats beside it.")
    return 0


@contextlib.contextmanager
def _scratch_folder(output: Path) -> Iterator[Path]:
    """The folder in which finished batches wait until the result is written. One run at a time may use it."""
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


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="*", metavar="FILE", help="files of spectra, folders of them, or file lists"
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="the settings that the estimate would use, in YAML or as a lyspeq config",
    )


def inspect(args: argparse.Namespace) -> int:
    """Say what files of spectra hold, and what an estimate would skip.

    For each file it prints the layout, the forests, their pixels, redshifts, noise and resolution. It then
    gives the warnings that need no estimate. It goes on after a file that it refuses, and then exits with
    status 1.
    """
    from qmle.config.settings_file import read_config
    from qmle.records.tally import Tally
    from qmle.report.inspection import Inspection, Inspector, count_lines
    from qmle.report.summary import warning_lines
    from qmle.run.first_pass import with_sample_fit
    from qmle.run.ranking import without_worse_spectra
    from qmle.settings import Settings
    from qmle.spectra.finding import find_files

    settings, listed, notices = read_config(args.config) if args.config else (Settings(), [], [])
    for notice in notices:
        print(f"note: {notice}", file=sys.stderr)

    # Each path is tried alone first, so that a missing one does not hide the others.
    paths, errors = [], []
    for path in args.files or listed:
        try:
            find_files([path], Tally())
            paths.append(path)
        except QmleError as error:
            errors.append(str(error))
    total = Tally()
    files = find_files(paths, total) if paths or not errors else []

    inspector = Inspector(with_sample_fit(settings, files, despite_refusals=True))
    best = set(without_worse_spectra(files, settings))
    forests = used = 0
    for file in files:
        inspection = inspector.inspect(file) if file in best else Inspection.of_worse_spectrum()
        print("\n".join([str(file), *inspection.lines()]), end="\n\n", flush=True)
        if inspection.refusal is not None:
            errors.append(inspection.refusal)
        else:
            forests += inspection.forests
            used += inspection.used
            total += inspection.tally
    total += inspector.across_files()

    print(f"Total\n  files       {len(files)}\n  refused     {len(errors)}")
    print("\n".join([f"  forests     {forests}, of which {used} would be used", *count_lines(total)]))
    for line in warning_lines(inspector.warnings(total, used)):
        print(line)
    for message in errors:
        print(f"error: {message}", file=sys.stderr)
    return 1 if errors else 0


def add_convert_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="LYSPEQ_CONFIG", help="the config file to convert")
    parser.add_argument(
        "--output",
        "-o",
        type=Path,
        metavar="YAML",
        help="the file to write, which must not exist yet (default: print the settings)",
    )


def convert(args: argparse.Namespace) -> int:
    """Convert a lyspeq config to qmle's settings in YAML.

    It names each key that does not carry over.
    """
    from qmle.config.lyspeq_config import is_lyspeq_config
    from qmle.config.settings_file import read_config, settings_to_yaml
    from qmle.files.atomic import atomic_path
    from qmle.files.text import read_text

    if not is_lyspeq_config(read_text(args.config)):
        raise QmleError(
            f"{args.config}: not a lyspeq config, which has lines such as `NumberOfLinearBins 60`"
        )
    settings, _, notices = read_config(args.config)
    comments = [f"Converted from the lyspeq config {args.config.name}.", *notices]
    text = "".join(f"# {line}\n" for comment in comments for line in comment.splitlines())
    text += settings_to_yaml(settings)
    if args.output is None:
        print(text, end="")
    elif args.output.exists():
        raise QmleError(f"{args.output}: it exists already; remove it, or choose another --output")
    else:
        with atomic_path(args.output) as partial:
            partial.write_text(text, encoding="utf-8")
    # On a terminal, the notices have just been shown as comments.
    if args.output is not None or not sys.stdout.isatty():
        for notice in notices:
            print(f"note: {notice}", file=sys.stderr)
    return 0
