"""Compiled kernels on disk, safe for many jobs on one file system.

Numba's own cache numbers a function's files in an index, so two jobs that compile at once can file one
signature's code under another's. It also misses an edit to a function that the kernel calls. Here a file's
name is a digest of all that its code depends on, as `disk_cache` requires.
"""

import pickle
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from qmle import disk_cache
from qmle.digest import digest
from qmle.notices import notify_once

# The release of numba in requirements.lock.
_TRIED_NUMBA = "0.68"
_COMPILER = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
# Numba's switches that change the code which it makes.
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def attach_cache(compiled: Any, function: Any, options: dict[str, Any]) -> None:
    """Give a compiled function our cache, in the place where `cache=True` would put numba's own."""
    if hasattr(compiled, "_cache"):
        compiled._cache = KernelCache(function, options, compiled._cache)
    elif compiled is not function:  # With NUMBA_DISABLE_JIT nothing is compiled.
        announce_lost_cache()


def announce_lost_cache() -> None:
    notify_once(
        f"qmle cannot keep its compiled kernels with numba {numba.__version__}, so every run compiles them, "
        f"which takes up to half a minute. The results are the same. numba {_TRIED_NUMBA} can keep them."
    )


class KernelCache:
    """The cache of one kernel. Numba asks it before it compiles, and hands it the result afterwards.

    All that it uses of numba is private, and may change in any release. So whatever fails in here only means
    that the kernel is compiled, or is not stored.
    """

    def __init__(self, function: Any, options: dict[str, Any], empty_cache: Any) -> None:
        self.function = function
        self.options = options
        self.empty_cache = empty_cache

    def __getattr__(self, name: str) -> Any:
        """Whatever else numba asks of a cache is answered by its own, which holds nothing."""
        return getattr(self.empty_cache, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._load(*arguments, **keywords)
        except Exception:
            announce_lost_cache()
            return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        try:
            self._save(*arguments, **keywords)
        except Exception:
            announce_lost_cache()

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        content = disk_cache.load(self._file_name(signature, context.codegen()))
        if content is not None:
            return CompileResult._rebuild(context, *pickle.loads(content))
        _announce_compilation()
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        # Code that holds an address is good for this process only.
        if not compiled.library.has_dynamic_globals:
            disk_cache.store(self._file_name(signature, compiled.codegen), dumps(compiled._reduce()))

    def _file_name(self, signature: Any, code_generator: Any) -> str:
        processor = code_generator.magic_tuple()
        switches = [getattr(numba.config, name, None) for name in _SWITCHES]
        key = digest(code_digest(self.function, self.options), str(signature), processor, _COMPILER, switches)
        return f"{self.function.__name__}-{key}.kernel"


def _announce_compilation() -> None:
    """Tell the user why the run starts slowly."""
    if disk_cache.writable_folder() is None:
        advice = "No folder can keep them, so every run will. Set NUMBA_CACHE_DIR to one that you can write."
    else:
        advice = "Later runs start at once."
    notify_once(f"qmle is compiling its kernels, which takes up to half a minute. {advice}")


def code_digest(function: Any, *more: Any) -> str:
    """A digest of all that a kernel's machine code is made from, and of anything in `more`.

    It covers the function, the constants that it names, and in turn whatever it calls in its own package.
    It reads the bytecode in memory, which is what gets compiled: the file may have been edited since.
    """
    walk = _DependencyWalk(package=function.__module__.partition(".")[0])
    return digest(*walk.parts_of((function, *more)))


class _DependencyWalk:
    """Visits a function and all that it depends on, and lists the parts that go into its digest."""

    def __init__(self, package: str) -> None:
        self.packages = {package, "qmle"}
        self.seen: set[FunctionType] = set()

    def parts_of(self, thing: Any) -> Iterator[object]:
        """Values that describe `thing`, and are the same in every process."""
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
        """A function's name and, at the first visit to one of ours, its code and the globals that it uses."""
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
