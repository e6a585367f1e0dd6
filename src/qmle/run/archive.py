"""The container of indexes and plans: a NumPy archive whose entries are arrays or JSON.

Both are scratch files, which the code that wrote them reads. So they have no format version.
"""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.units import Array


def write_archive(path: Path, entries: Mapping[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **entries)


@contextmanager
def opened_archive(path: Path) -> Iterator[Mapping[str, Array]]:
    """Entries are read only as they are asked for."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise QmleError(f"{path}: this file is missing or damaged; delete it and run again") from None


def pack_text(text: str) -> Array:
    return np.frombuffer(text.encode(), np.uint8)


def pack(value: Any) -> Array:
    return pack_text(json.dumps(value))


def unpack(entry: Array) -> Any:
    return json.loads(entry.tobytes())
