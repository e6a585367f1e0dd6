"""A digest of the code that a step runs, so that an edit reruns that step and no other."""

import ast
import json
import sys
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path

from qmle import disk_cache
from qmle.digest import digest

_PACKAGE = Path(__file__).resolve().parents[1]
_DATA_SUFFIXES = (".txt", ".mplstyle")
_READERS = (_PACKAGE / "spectra", _PACKAGE / "tables", _PACKAGE / "files" / "text.py")
# A kept outline is good only for the Python and the code that made it.
_OUTLINER = digest(sys.version, Path(__file__).read_bytes())


@cache
def source_digest(*entries: str | Path) -> str:
    """A digest of scripts or modules, of the qmle modules that they import in turn, and of their data files.

    Comments, docstrings, layout and the words of a refusal do not count, since no output depends on them.
    """
    return _digest_from(entries, left_out=())


@cache
def batch_code_digest(*entries: str | Path) -> str:
    """As `source_digest`, for code that accumulates batches. It leaves out the readers of spectra.

    An edit to a reader makes the index read the files again. A batch's own digest covers its forests as
    they were read, so it is then made again only if they have come out differently.
    """
    return _digest_from(entries, left_out=_READERS)


def _digest_from(entries: Collection[str | Path], left_out: Collection[Path]) -> str:
    waiting = [entry if isinstance(entry, Path) else _module_file(entry) for entry in entries]
    if None in waiting:
        raise ValueError(f"not all of {entries} are modules of qmle")
    seen: set[Path] = set()
    while waiting:
        path = waiting.pop()
        if path is None or path in seen or any(map(path.is_relative_to, left_out)):
            continue
        seen.add(path)
        waiting += _parsed(path)[1]
    return digest(*sorted(_parsed(path)[0] for path in seen))


@cache
def _parsed(path: Path) -> tuple[str, list[Path | None]]:
    """A file's own digest, and the files that it uses."""
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return digest(text), []
    own_digest, imported = _outline(text)
    data = [data for data in _data_files(path.parent) if data.name in text]
    return own_digest, [*map(_module_file, imported), *data]


@cache
def _data_files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix in _DATA_SUFFIXES]


def _outline(source: str) -> tuple[str, list[str]]:
    """The digest of Python source without its prose, and the names that it imports.

    They are kept on disk, since parsing the package would add half a second to every run.
    """
    name = f"source-{digest(source, _OUTLINER)}.json"
    if (kept := disk_cache.load(name)) is not None:
        own_digest, imported = json.loads(kept)
        return own_digest, imported
    tree = ast.parse(source)
    imported = []
    for node in [tree, *_statements(tree)]:
        if isinstance(node, ast.ImportFrom) and node.module:
            imported += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        _remove_prose(node)
    outline = digest(ast.dump(tree)), imported
    disk_cache.store(name, json.dumps(outline).encode())
    return outline


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """The statements at any depth. Expressions are not entered: they are most of a file, and hold none."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)


def _remove_prose(node: ast.AST) -> None:
    """Take the docstrings out of a body, or the message out of `raise QmleError(...)`."""
    match node:
        case ast.Module() | ast.ClassDef() | ast.FunctionDef():
            node.body = [statement for statement in node.body if not _is_docstring(statement)]
        case ast.Raise(exc=ast.Call(func=ast.Name(id="QmleError")) as refusal):
            refusal.args = []


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


@cache
def _module_file(name: str) -> Path | None:
    """A module's file. None outside qmle, and for `qmle` itself, which only names the public API."""
    top, *parts = name.split(".")
    if top != "qmle" or not parts:
        return None
    base = _PACKAGE.joinpath(*parts)
    return next((path for path in (base.with_suffix(".py"), base / "__init__.py") if path.is_file()), None)
