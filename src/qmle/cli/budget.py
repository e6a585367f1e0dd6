"""Give a result its systematic errors and its correction, without reading the spectra again."""

import argparse
from pathlib import Path

from qmle.errors import QmleError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, help="a power.fits, or its folder")
    add("--config", type=Path, metavar="FILE", help="settings with `systematics` (default: the result's own)")
    add(
        "--variant",
        action="append",
        default=[],
        metavar="NAME=FOLDER",
        help="a result that `systematics` names; give it once for each",
    )
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="folder for the result, which may be its own",
    )


def run(args: argparse.Namespace) -> int:
    from qmle.api import apply_systematics
    from qmle.config.settings_file import read_config
    from qmle.report.outputs import write_outputs
    from qmle.report.summary import summary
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
        if path.resolve() in (args.output.resolve(), args.output.resolve() / "power.fits"):
            raise QmleError(f"{path}: the result would overwrite this variant; give --output another folder")
    result = apply_systematics(result, systematics, variants=paths)
    write_outputs(result, args.output)
    print(summary(result))
    print(f"Wrote {args.output / 'power.fits'}, with plots and other formats beside it.")
    return 0


def _variant_paths(words: list[str]) -> dict[str, Path]:
    paths = {}
    for word in words:
        name, _, path = word.partition("=")
        if not (name and path) or name in paths:
            raise QmleError(f"--variant {word}: write NAME=FOLDER, once for each name")
        paths[name] = Path(path)
    return paths
