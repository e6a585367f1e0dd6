"""Machine code on disk, safe for many jobs on one file system.

Numba's own cache numbers a function's files in an index, so two jobs that compile at once can file one
signature's code under another's. It also sees no edit to a callee. Here a file's name is a digest of all
that its code depends on. Jobs that race therefore write the same thing, and no file can be out of date.
"""

import hashlib
import multiprocessing
import os
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from tqdm import tqdm

from qmle.compilation.code_digest import code_digest
from qmle.digest import digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_COMPILER = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
# Numba's switches that change the code which it makes.
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


class KernelCache(NullCache):
    """Numba asks it before it compiles a kernel for a signature, and hands it the result afterwards."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function = function
        self.options = options

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders():
            content = _read_whole(folder / name)
            if content is not None:
                return CompileResult._rebuild(context, *pickle.loads(content))
        _announce_compilation()
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        folder = _writable_folder()
        # Code that holds an address is good for this process only.
        if folder is not None and not compiled.library.has_dynamic_globals:
            name = self._file_name(signature, compiled.codegen)
            _write_whole(folder / name, dumps(compiled._reduce()))

    def _file_name(self, signature: Any, code_generator: Any) -> str:
        processor = code_generator.magic_tuple()
        switches = [getattr(numba.config, name, None) for name in _SWITCHES]
        key = digest(code_digest(self.function, self.options), str(signature), processor, _COMPILER, switches)
        return f"{self.function.__name__}-{key}.kernel"


def cache_folders() -> list[Path]:
    """All are read, so that a read-only installation can come compiled. The first writable is written."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "qmle")]
    folders = [Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):  # A container's user may have no home.
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "qmle"))
    return folders


def _writable_folder() -> Path | None:
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folder
    return None


def _read_whole(path: Path) -> bytes | None:
    """None if the file is missing or damaged. It is then compiled and written again."""
    try:
        with path.open("rb") as file:
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    return content if hashlib.sha256(content).digest() == checksum else None


def _write_whole(path: Path, content: bytes) -> None:
    """Others see all of the file or none. A full disk only costs the next run its compilation."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@cache
def _announce_compilation() -> None:
    """Once for a process. Of a pool's workers, which compile side by side, the first speaks for all."""
    if multiprocessing.current_process()._identity > (1,):
        return
    if _writable_folder() is None:
        advice = "No folder can keep them, so every run will. Set NUMBA_CACHE_DIR to one that you can write."
    else:
        advice = "Later runs start at once."
    # This way of printing leaves a progress bar whole.
    tqdm.write(f"qmle is compiling its kernels, which takes up to half a minute. {advice}", file=sys.stderr)
