"""The `qmle` command. Its modules import their numerics only when they run, so that help is instant."""

import argparse
import io
import os
import sys

from qmle.cli import budget, compare, convert, estimate, fit, inspect, mock, subtract, workflow
from qmle.errors import QmleError
from qmle.version import __version__

_COMMANDS = {
    "estimate": estimate,
    "inspect": inspect,
    "subtract": subtract,
    "compare": compare,
    "budget": budget,
    "fit": fit,
    "convert": convert,
    "mock": mock,
    "workflow": workflow,
}


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # For names, and δ, that the terminal cannot show.
    try:
        if words[:1] == ["workflow"]:  # Every word after it is Snakemake's.
            return workflow.run(words[1:])
        args = _parser().parse_args(words)
        status = int(_COMMANDS[args.command].run(args))
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # As under `| head`. Python would flush once more at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except QmleError as error:
        print(f"qmle: error: {error}", file=sys.stderr)
    except MemoryError:
        print(
            "qmle: error: out of memory; try fewer --cores, or split forests with `chunks`", file=sys.stderr
        )
    except KeyboardInterrupt:
        print("qmle: interrupted", file=sys.stderr)
        return 130
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qmle", description="Measure the Lyman-alpha forest 1D power spectrum."
    )
    parser.add_argument("--version", action="version", version=f"qmle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        purpose = str(module.__doc__).splitlines()[0]
        command = commands.add_parser(name, help=purpose, description=purpose)
        if module is not workflow:
            module.add_arguments(command)
    return parser
