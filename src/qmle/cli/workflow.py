"""Run the packaged Snakemake workflow in the current folder, with Snakemake's arguments."""

import os
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_PATH_OPTIONS = ("--profile", "--workflow-profile", "--configfile", "--configfiles")


def run(words: list[str]) -> int:
    root = workflow_root()
    arguments = ["--snakefile", str(root / "Snakefile"), *with_packaged_files(words, root)]
    # Snakemake finds its helpers, and jobs find Python, on the PATH.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.execv(sys.executable, [sys.executable, "-m", "snakemake", *arguments])


def workflow_root() -> Path:
    """A wheel carries the workflow inside the package. A checkout has it at its top."""
    packaged = _PACKAGE / "_workflow"
    return packaged if packaged.is_dir() else _PACKAGE.parents[1]


def with_packaged_files(words: list[str], root: Path) -> list[str]:
    """Let `--profile slurm` and `--configfile config/quick.yaml` mean the packaged ones, unless they
    exist in the current folder."""
    result, option = [], ""
    for word in words:
        prefix = ""
        if word.startswith("-"):
            option, equals, value = word.partition("=")
            prefix, word = option + equals, value
        if word and option in _PATH_OPTIONS and not Path(word).exists():
            word = str(next((p for p in (root / word, root / "profiles" / word) if p.exists()), word))
        result.append(prefix + word)
    return result
