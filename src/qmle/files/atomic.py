"""Writing files so that a kill or a full disk never leaves half of one."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qmle.errors import QmleError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which replaces `path` if the block ends without an error.

    It lies beside `path` and has the same suffix, since some writers choose the format by the suffix.
    """
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for left_by_a_kill in path.parent.glob(f".partial-????????-{glob.escape(path.name)}"):
            left_by_a_kill.unlink(missing_ok=True)
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise QmleError(f"{path}: cannot write it: {error.strerror or error}") from None
    finally:
        if partial.exists():
            partial.unlink()
