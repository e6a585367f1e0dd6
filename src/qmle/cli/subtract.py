"""Subtract a side band's power from a forest's, and add their covariances."""

import argparse
from pathlib import Path

from qmle.errors import QmleError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("forest", type=Path, help="the forest's power.fits, or its folder")
    parser.add_argument("sideband", type=Path, help="the side band's, with the same bins")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="folder for the difference")


def run(args: argparse.Namespace) -> int:
    from qmle.inference.sideband import subtract_sideband
    from qmle.report.outputs import write_outputs
    from qmle.report.summary import summary
    from qmle.results.power_fits import read_result

    for path in (args.forest, args.sideband):
        if path.resolve() in (args.output.resolve(), args.output.resolve() / "power.fits"):
            raise QmleError(f"{path}: the difference would overwrite it; give --output another folder")
    forest, sideband = read_result(args.forest), read_result(args.sideband)
    try:
        result = subtract_sideband(forest, sideband)
    except QmleError as error:
        raise QmleError(f"{args.forest} less {args.sideband}: {error}") from None
    write_outputs(result, args.output)
    print(summary(result))
    print(f"Wrote {args.output / 'power.fits'}, with plots and other formats beside it.")
    return 0
