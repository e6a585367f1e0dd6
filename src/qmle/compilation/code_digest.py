"""A fingerprint of everything that a kernel's machine code is made from."""

from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from qmle.digest import digest


def code_digest(function: Any, *more: Any) -> str:
    """Covers the function, the constants that it names, and in turn whatever it calls in its own package.

    It reads the bytecode in memory, which is what gets compiled: the file may have been edited since.
    """
    walk = _Walk(package=function.__module__.partition(".")[0])
    return digest(*walk.parts_of((function, *more)))


class _Walk:
    def __init__(self, package: str) -> None:
        self.packages = {package, "qmle"}
        self.seen: set[FunctionType] = set()

    def parts_of(self, thing: Any) -> Iterator[object]:
        # A kernel holds its Python function as `py_func`, and an intrinsic as `_defn`.
        thing = getattr(thing, "py_func", None) or getattr(thing, "_defn", thing)
        if isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type) and self._is_ours(thing.__module__):
            methods = [item for item in vars(thing).values() if isinstance(item, FunctionType)]
            yield from self.parts_of(methods)
        elif isinstance(thing, CodeType):
            yield thing.co_code, thing.co_names, thing.co_varnames
            yield from self.parts_of(thing.co_consts)
        elif isinstance(thing, tuple | list):
            yield len(thing)
            for item in thing:
                yield from self.parts_of(item)
        elif isinstance(thing, dict):
            yield from self.parts_of(sorted(thing.items()))
        elif isinstance(thing, set | frozenset):
            yield sorted(map(repr, thing))  # A set's order differs from one process to the next.
        elif isinstance(thing, np.ndarray):
            yield from (thing, thing.shape, thing.dtype)
        elif isinstance(thing, ModuleType):
            yield thing.__name__
        else:
            yield repr(thing).partition(" at 0x")[0]

    def _function(self, function: FunctionType) -> Iterator[object]:
        yield function.__module__, function.__qualname__
        if function in self.seen or not self._is_ours(function.__module__):
            return
        self.seen.add(function)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from self.parts_of((function.__code__, function.__defaults__, enclosed))
        names = sorted(_names_in(function.__code__))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [item for item in used if isinstance(item, ModuleType) and self._is_ours(item.__name__)]
        used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
        yield from self.parts_of(used)

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] in self.packages


def _names_in(code: CodeType) -> set[str]:
    """The global names and the attributes that some code uses, its inner functions included."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
