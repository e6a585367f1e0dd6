"""How Snakemake's jobs find Python."""

import os
import shlex
import sys


def make_python_safe_for_a_shell() -> None:
    """Snakemake hands `sys.executable` to a shell unquoted. A bare name on the PATH needs no quotes."""
    if shlex.quote(sys.executable) != sys.executable:
        folder, sys.executable = os.path.split(sys.executable)
        os.environ["PATH"] = os.pathsep.join([folder, os.environ.get("PATH", "")])
