"""The container of indexes and plans: a NumPy archive whose entries are arrays or JSON.

Indexes and plans are scratch files, which are made again if they cannot be read. So they have no format
version.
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
    """Yield the archive's entries, each of which is read only when it is asked for."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise QmleError(f"{path}: this file is missing or damaged; delete it and run again") from None


def text_entry(text: str) -> Array:
    return np.frombuffer(text.encode(), np.uint8)


def json_entry(value: Any) -> Array:
    return text_entry(json.dumps(value))


def read_json_entry(entry: Array) -> Any:
    return json.loads(entry.tobytes())
