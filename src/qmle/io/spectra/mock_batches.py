"""Scratch files that carry mock spectra from one workflow job to the next.

After a signature line, each stack is a line of JSON with its scalars and the names of its arrays, then
those arrays in NumPy's .npy format. An end line closes the file. Unlike a zip archive, this can be
written and read a stack at a time at the speed of a copy.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.lib.format import read_array, write_array

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.io.atomic import atomic_path

_SIGNATURE = b"qmle mock batch 1\n"
_END = b"end\n"
_LONGEST_LINE = 65536


def write_batch(path: str | Path, stacks: Iterable[ForestStack]) -> None:
    """Write the stacks as they come. The file appears only once it is whole."""
    with atomic_path(Path(path)) as partial, partial.open("wb") as file:
        file.write(_SIGNATURE)
        for stack in stacks:
            arrays = {name: value for name, value in vars(stack).items() if isinstance(value, np.ndarray)}
            scalars = {name: value for name, value in vars(stack).items() if name not in arrays}
            line = json.dumps({"scalars": scalars, "arrays": list(arrays)}, default=np.generic.item)
            file.write(line.encode() + b"\n")
            for array in arrays.values():
                write_array(file, np.ascontiguousarray(array), allow_pickle=False)
        file.write(_END)


def read_batch(path: str | Path) -> Iterator[ForestStack]:
    """The stacks of a batch, one at a time. A file that was cut short fails before the first."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise QmleError(f"{path}: not a mock batch of this version; delete it and make it again")
            file.seek(-len(_END), 2)
            if file.read() != _END:
                raise ValueError("no end line")
            file.seek(len(_SIGNATURE))
            while (line := file.readline(_LONGEST_LINE)) != _END:
                header = json.loads(line)
                arrays = {name: read_array(file, allow_pickle=False) for name in header["arrays"]}
                yield ForestStack(**header["scalars"] | arrays)
    except OSError as error:
        raise QmleError(f"{path}: cannot read it: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError):
        raise QmleError(f"{path}: the batch is truncated or damaged; delete it and make it again") from None
