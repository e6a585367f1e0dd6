"""Say what spectrum files hold, and what an estimate would skip."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="*", metavar="FILE", help="files, folders or file lists")
    parser.add_argument("--config", type=Path, help="settings in YAML, or a lyspeq config file")


def run(args: argparse.Namespace) -> int:
    from qmle.config.settings_file import read_config
    from qmle.errors import QmleError
    from qmle.records.tally import Tally
    from qmle.report.inspection import Inspector, count_lines
    from qmle.report.summary import warning_lines
    from qmle.run.mean_flux_pass import with_fitted_mean_flux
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

    inspector = Inspector(with_fitted_mean_flux(settings, files, despite_refusals=True))
    forests = used = 0
    for file in files:
        inspection = inspector.inspect(file)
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
    for line in warning_lines(inspector.warnings(total)):
        print(line)
    for message in errors:
        print(f"error: {message}", file=sys.stderr)
    return 1 if errors else 0
