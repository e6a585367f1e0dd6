"""What is worked out from qmle's own code and kept between runs: compiled kernels, and digests of the source.

An entry's name is a digest of all that it depends on. Jobs that race therefore write the same thing, and no
entry can be out of date.
"""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def load(name: str) -> bytes | None:
    """The content of an entry, or None if no folder holds it undamaged."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == hashlib.sha256(content).digest():
                return content
    return None


def store(name: str, content: bytes) -> None:
    """Write an entry so that other jobs see all of it or none.

    Errors are ignored, since a full disk only means that the next run does the work again.
    """
    folder = writable_folder()
    if folder is None:
        return
    partial = folder / f"{name}.{uuid.uuid4().hex}"
    with suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)


def writable_folder() -> Path | None:
    """The first of the cache's folders that can be made and written, or None if there is no such folder."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folder
    return None


def _folders() -> list[Path]:
    """The folders that may hold entries.

    All of them are read, so that a read-only installation can come with its kernels compiled.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "qmle")]
    folders = [Path(__file__).parent / "numerics" / "__pycache__"]
    with suppress(RuntimeError):  # A container's user may have no home.
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "qmle"))
    return folders
