"""The commands that start from finished results: `subtract`, `compare`, `budget` and `fit`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from qmle.errors import QmleError

if TYPE_CHECKING:
    from qmle.result import Result


def add_subtract_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("forest", type=Path, help="the forest's power.fits, or its folder")
    parser.add_argument("sideband", type=Path, help="the side band's power.fits, or its folder")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="the folder for the new result"
    )


def subtract(args: argparse.Namespace) -> int:
    """Subtract a side band's power from a forest's, to remove the power of metals.

    The two results must have the same bins. Their covariances are added.
    """
    from qmle.inference.sideband import subtract_sideband
    from qmle.results.power_fits import read_result

    for path in (args.forest, args.sideband):
        if _is_result_in(path, args.output):
            raise QmleError(f"{path}: the difference would overwrite it; give --output another folder")
    forest, sideband = read_result(args.forest), read_result(args.sideband)
    try:
        result = subtract_sideband(forest, sideband)
    except QmleError as error:
        raise QmleError(f"{args.forest} less {args.sideband}: {error}") from None
    _write_and_summarise(result, args.output)
    return 0


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", type=Path, help="a power.fits or its folder, a text table, or a FITS file in DESI's layout")
    add("second", type=Path, help="the measurement to subtract from the first, in any of the same forms")
    add(
        "--output",
        type=Path,
        metavar="DIR",
        help="a folder for the plot and the table of the difference (default: only print the summary)",
    )
    add(
        "--k-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="compare only this range of k, in s/km",
    )
    add("--z-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="compare only this range of redshift")
    add(
        "--columns",
        metavar="NAMES",
        help="the names of a text table's columns in order, such as z,k,P,error, with - for one to skip",
    )


def compare(args: argparse.Namespace) -> int:
    """Test whether two results agree, or a result and a published table.

    It prints the chi-squared of the first less the second, its p-value, and the fitted difference in
    amplitude.
    """
    from qmle.api import compare as compare_results
    from qmle.report.summary import comparison_summary

    columns = [name.strip() for name in args.columns.split(",")] if args.columns else []
    comparison = compare_results(
        args.first, args.second, k_range=args.k_range, z_range=args.z_range, columns=columns
    )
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


def add_budget_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, help="a power.fits, or its folder")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="a settings file with the key `systematics` (default: the result's own settings)",
    )
    add(
        "--variant",
        action="append",
        default=[],
        metavar="NAME=FOLDER",
        help="the folder of a result that `systematics` names; repeat the option for each name",
    )
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the new result, which may be that of the old one",
    )


def budget(args: argparse.Namespace) -> int:
    """Give a result its systematic errors and its correction.

    They are those of the setting `systematics`, and replace any that the result had. No spectra are read.
    """
    from qmle.api import apply_systematics
    from qmle.config.settings_file import read_config
    from qmle.results.power_fits import read_result

    result = read_result(args.result)
    systematics = (read_config(args.config)[0] if args.config else result.settings).systematics
    if not systematics.asked:
        raise QmleError(
            f"{args.config or args.result}: its settings have no `systematics`. Give a --config with a line "
            "such as `systematics: {noise_scale: 0.02, resolution: 0.015}`"
        )
    paths = _variant_paths(args.variant)
    for path in paths.values():
        if _is_result_in(path, args.output):
            raise QmleError(f"{path}: the result would overwrite this variant; give --output another folder")
    result = apply_systematics(result, systematics, variants=paths)
    _write_and_summarise(result, args.output)
    return 0


def _variant_paths(words: list[str]) -> dict[str, Path]:
    paths = {}
    for word in words:
        name, _, path = word.partition("=")
        if not (name and path) or name in paths:
            raise QmleError(f"--variant {word}: write NAME=FOLDER, once for each name")
        paths[name] = Path(path)
    return paths


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a power.fits, or its folder")


def fit(args: argparse.Namespace) -> int:
    """Fit a smooth formula to a result, and print it as the setting `fiducial`.

    The formula is the model `pd13`, after Palanque-Delabrouille et al. (2013). Copy what is printed into your
    settings, to make the next estimate start from a better guess.
    """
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


def _is_result_in(path: Path, folder: Path) -> bool:
    """Whether writing a result into `folder` would replace the one at `path`."""
    return path.resolve() in (folder.resolve(), folder.resolve() / "power.fits")


def _write_and_summarise(result: "Result", folder: Path) -> None:
    from qmle.report.outputs import write_outputs
    from qmle.report.summary import summary

    write_outputs(result, folder)
    print(summary(result))
    print(f"Wrote {folder / 'power.fits'}, with plots and other formats beside it.")
