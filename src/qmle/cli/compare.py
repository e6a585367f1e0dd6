"""Compare two results, or a result and a published table: their difference, its chi2 and p-value."""

import argparse
from pathlib import Path

from qmle.errors import QmleError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", type=Path, help="a power.fits or its folder, a text table, or a FITS file in DESI's layout")
    add("second", type=Path, help="the same; it is subtracted from the first")
    add("--output", type=Path, metavar="DIR", help="folder for the plot and the table (default: only print)")
    add("--k-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="compare only these k, in s/km")
    add("--z-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="compare only these redshifts")
    add("--columns", metavar="NAMES", help="a text table's columns in order, such as z,k,P,error")


def run(args: argparse.Namespace) -> int:
    from qmle.api import compare
    from qmle.report.summary import comparison_summary

    columns = [name.strip() for name in args.columns.split(",")] if args.columns else []
    comparison = compare(args.first, args.second, k_range=args.k_range, z_range=args.z_range, columns=columns)
    print(comparison_summary(comparison))
    if args.output is None:
        print("Add --output DIR for the plot and the table.")
        return 0
    from qmle.report.outputs import write_comparison

    if args.output.is_file():
        raise QmleError(f"{args.output}: this is a file; give --output a folder")
    write_comparison(comparison, args.output)
    print(f"Wrote {args.output / 'comparison.png'}, with the table beside it.")
    return 0
