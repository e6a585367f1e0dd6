"""The description of a setting or an attribute is the docstring under it, in its class.

They are read from the source here, and never by the package. So they add nothing to its start-up time, and
an edit to one makes no rule run again.
"""

import ast
import inspect
from functools import cache
from itertools import pairwise
from pathlib import Path


def description(owner: type, name: str) -> str:
    """The docstring of a field, property or method as one line. It may be inherited, and empty if none."""
    for base in owner.__mro__:
        if base.__module__.startswith("qmle.") and (text := _docstrings(base).get(name)):
            return " ".join(text.split())
    return ""


def split_docstring(text: str) -> tuple[str, dict[str, str]]:
    """A docstring's prose, and the entries under its `Args:` or `Attributes:` by name."""
    prose, entries = [], {}
    is_in_list = False
    for line in text.splitlines():
        if line in ("Args:", "Attributes:"):
            is_in_list = True
        elif is_in_list and line.startswith(" " * 8):
            entries[next(reversed(entries))] += f" {line.strip()}"
        elif is_in_list and line.startswith(" " * 4):
            name, _, meaning = line.strip().partition(": ")
            # A Greek letter is a symbol, and keeps its case.
            entries[name] = (meaning[0].upper() if meaning[0].isascii() else meaning[0]) + meaning[1:]
        else:
            is_in_list = False
            prose.append(line)
    return "\n".join(prose).strip(), entries


@cache
def _docstrings(owner: type) -> dict[str, str]:
    (definition,) = (
        node
        for node in _statements(inspect.getfile(owner))
        if isinstance(node, ast.ClassDef) and node.name == owner.__name__
    )
    found = split_docstring(ast.get_docstring(definition) or "")[1]
    for statement, following in pairwise([*definition.body, None]):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = text
            case ast.FunctionDef(name=name), _:
                found[name] = ast.get_docstring(statement) or ""
    return found


@cache
def _statements(file: str) -> list[ast.stmt]:
    return ast.parse(Path(file).read_text(encoding="utf-8")).body
