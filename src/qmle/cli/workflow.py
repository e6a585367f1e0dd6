"""Run the packaged Snakemake workflow in the current folder, with Snakemake's arguments."""

import os
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_PROFILE_OPTIONS = ("--profile", "--workflow-profile")
_CONFIG_OPTIONS = ("--configfile", "--configfiles")
# Cluster jobs read the config too, so a copy must lie where they can see it.
_COPIES = Path(".snakemake", "qmle")


def run(words: list[str]) -> int:
    root = workflow_root()
    arguments = ["--snakefile", str(root / "Snakefile"), *with_usable_files(words, root)]
    # Snakemake finds its helpers, and jobs find Python, on the PATH.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.execv(sys.executable, [sys.executable, "-m", "snakemake", *arguments])


def workflow_root() -> Path:
    """A wheel carries the workflow inside the package. A checkout has it at its top."""
    packaged = _PACKAGE / "_workflow"
    return packaged if packaged.is_dir() else _PACKAGE.parents[1]


def with_usable_files(words: list[str], root: Path) -> list[str]:
    """The arguments, with each profile and config replaced by one that Snakemake can find and read."""
    result, option = [], ""
    for word in words:
        prefix = ""
        if word.startswith("-"):
            option, equals, word = word.partition("=")
            prefix = option + equals
        if word and option in _PROFILE_OPTIONS + _CONFIG_OPTIONS:
            word = _own_or_packaged(word, root)
        if word and option in _CONFIG_OPTIONS:
            word = str(_readable_config(Path(word)))
        result.append(prefix + word)
    return result


def _own_or_packaged(name: str, root: Path) -> str:
    """`slurm` and `config/quick.yaml` mean the packaged ones, unless the current folder has its own."""
    if Path(name).exists():
        return name
    return str(next((path for path in (root / name, root / "profiles" / name) if path.exists()), name))


def _readable_config(path: Path) -> Path:
    """Snakemake reads only plain YAML in UTF-8. A file saved in any other way gets a copy that is."""
    from qmle.config.yaml_text import parse_config
    from qmle.digest import digest
    from qmle.files.atomic import atomic_path
    from qmle.files.text import read_text

    text = read_text(path).expandtabs(4)
    parse_config(text, path)
    if path.read_bytes().replace(b"\r\n", b"\n") == text.encode():
        return path
    copy = (_COPIES / digest(text) / path.name).absolute()
    with atomic_path(copy) as partial:
        partial.write_text(text, encoding="utf-8")
    return copy
