"""Fit the PD13 form to a result, and print it as the setting `fiducial`."""

import argparse
from pathlib import Path

from qmle.errors import QmleError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a power.fits, or its folder")


def run(args: argparse.Namespace) -> int:
    from qmle.results.power_fits import read_result
    from qmle.theory.fiducial_fit import BOUNDS, fit_pd13

    result = read_result(args.result)
    try:
        fit = fit_pd13(result.k, result.z, result.power, result.error)
    except QmleError as error:
        raise QmleError(f"{args.result}: {error}") from None
    blinded = " of a BLINDED result" if result.blinded else ""
    print(f"# chi2 = {fit.chi2:.1f} for {fit.dof} degrees of freedom{blinded}, without correlations")
    print("fiducial:\n  model: pd13")
    for name in BOUNDS:
        print(f"  {name}: {getattr(fit.fiducial, name):.6g}")
    return 0
