"""The command `workflow`, which stands for `snakemake` where there is no checkout."""

import os
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_PROFILE_OPTIONS = ("--profile", "--workflow-profile")
_CONFIG_OPTIONS = ("--configfile", "--configfiles")
# Cluster jobs read the config too, so a copy must lie where they can see it.
_COPIES = Path(".snakemake", "qmle")


def workflow(words: list[str]) -> int:
    """Run qmle's Snakemake workflow in the current folder.

    Every argument is passed on to Snakemake, as in `qmle workflow --cores 8 --configfile my_survey.yaml`. A
    config or profile that is not in the current folder is looked for among those that come with qmle, such as
    `config/sdss.yaml`.
    """
    root = workflow_root()
    arguments = ["--snakefile", str(root / "Snakefile"), *with_usable_files(words, root)]
    # Snakemake finds its helpers, and jobs find Python, on the PATH.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.execv(sys.executable, [sys.executable, "-m", "snakemake", *arguments])


def workflow_root() -> Path:
    """The folder of the Snakefile: inside the package in a wheel, and at the top of a checkout."""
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
    """The path of a profile or config. One in the current folder goes before a packaged one of that name."""
    if Path(name).exists():
        return name
    return str(next((path for path in (root / name, root / "profiles" / name) if path.exists()), name))


def _readable_config(path: Path) -> Path:
    """The config itself, or a plain UTF-8 copy of one that was saved in a way that Snakemake cannot read."""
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
