"""Running the commands of a tutorial as they stand on its page."""

import os
import re
import subprocess
import sys
from pathlib import Path

from workflow_runner import ROOT


def code_blocks(tutorial, language):
    page = (ROOT / f"docs/tutorials/{tutorial}.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def run_commands(tutorial, folder):
    """Run all its shell blocks in one shell, and return what they print."""
    script = "".join(code_blocks(tutorial, "sh"))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_CONF": os.devnull}
    done = subprocess.run(
        ["bash", "-e", "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def run_snippet(tutorial, folder):
    """Run its one block of Python, and return what that prints."""
    (snippet,) = code_blocks(tutorial, "python")
    return subprocess.check_output([sys.executable, "-c", snippet], cwd=folder, encoding="utf-8")
