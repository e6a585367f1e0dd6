"""Convert a lyspeq config file to settings, and name each key that does not carry over."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="LYSPEQ_CONFIG", help="the config file to convert")
    parser.add_argument(
        "--output", "-o", type=Path, metavar="YAML", help="a new file to write (default: standard output)"
    )


def run(args: argparse.Namespace) -> int:
    from qmle.config.lyspeq_config import is_lyspeq_config
    from qmle.config.settings_file import read_config, settings_to_yaml
    from qmle.errors import QmleError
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
