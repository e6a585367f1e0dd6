"""A digest of the code that a step runs, so that an edit reruns that step and no other."""

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from qmle.digest import digest

_PACKAGE = Path(__file__).resolve().parents[1]
_DATA_SUFFIXES = (".txt", ".mplstyle")


@cache
def source_digest(*entries: str | Path) -> str:
    """Covers the given scripts or modules, the qmle modules that they import in turn, and data files
    that those name. Comments and layout do not count."""
    waiting = [entry if isinstance(entry, Path) else _module_file(entry) for entry in entries]
    seen: set[Path] = set()
    while waiting:
        if (path := waiting.pop()) is not None and path not in seen:
            seen.add(path)
            waiting += _parsed(path)[1]
    return digest(*sorted(_parsed(path)[0] for path in seen))


@cache
def _parsed(path: Path) -> tuple[str, list[Path | None]]:
    """A file's own digest, and the files that it uses."""
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return digest(text), []
    tree = ast.parse(text)
    used: list[Path | None] = []
    for node in _statements(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            used += map(_module_file, [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)])
        elif isinstance(node, ast.Import):
            used += (_module_file(alias.name) for alias in node.names)
    used += [data for data in path.parent.iterdir() if data.suffix in _DATA_SUFFIXES and data.name in text]
    return digest(ast.dump(tree)), used


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """At any depth. Expressions are most of a file, and hold no import."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)


@cache
def _module_file(name: str) -> Path | None:
    """None outside qmle, and for `qmle` itself, which only names the version and the public API."""
    top, *parts = name.split(".")
    if top != "qmle" or not parts:
        return None
    base = _PACKAGE.joinpath(*parts)
    return next((path for path in (base.with_suffix(".py"), base / "__init__.py") if path.is_file()), None)
