"""The `qmle` command. Its modules import their numerics only when they run, so that help is instant."""

import argparse
import io
import os
import sys

from qmle.cli import mock_command, result_commands, spectra_commands, workflow_command
from qmle.errors import QmleError
from qmle.version import __version__

# Each command's function, whose docstring is its help, and the function that adds its arguments.
# The docstring's first line stands in the list of commands.
_COMMANDS = {
    "estimate": (spectra_commands.estimate, spectra_commands.add_estimate_arguments),
    "inspect": (spectra_commands.inspect, spectra_commands.add_inspect_arguments),
    "subtract": (result_commands.subtract, result_commands.add_subtract_arguments),
    "compare": (result_commands.compare, result_commands.add_compare_arguments),
    "budget": (result_commands.budget, result_commands.add_budget_arguments),
    "fit": (result_commands.fit, result_commands.add_fit_arguments),
    "convert": (spectra_commands.convert, spectra_commands.add_convert_arguments),
    "mock": (mock_command.mock, mock_command.add_mock_arguments),
}


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # For names, and δ, that the terminal cannot show.
    try:
        if words[:1] == ["workflow"]:  # Every word after it is Snakemake's.
            return workflow_command.workflow(words[1:])
        args = command_parser().parse_args(words)
        run, _ = _COMMANDS[args.command]
        status = run(args)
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


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qmle", description="Measure the Lyman-alpha forest 1D power spectrum."
    )
    parser.add_argument("--version", action="version", version=f"qmle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (run, add_arguments) in _COMMANDS.items():
        add_arguments(_add_command(commands, name, run.__doc__))
    _add_command(commands, "workflow", workflow_command.workflow.__doc__)
    return parser


def _add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, docstring: str | None
) -> argparse.ArgumentParser:
    summary = (docstring or "").partition("\n")[0]
    return commands.add_parser(name, help=summary, description=docstring)
