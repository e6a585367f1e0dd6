"""Bringing the exposures of each quasar together, from whichever files, with flat memory."""

import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest, ForestStack
from qmle.preparation.exposure_groups import ExposureGroup, merge_equal_quasars
from qmle.preparation.intake import as_stack

# Exposures wait in memory for the rest of their quasar up to this size, and on disk beyond it.
_MOST_BYTES = 64 * 2**20
_CHANGED = "the spectra changed while they were being read; run again"

Stream = Iterable[Forest | ForestStack]


def by_quasar(census: Stream, forests: Stream, scratch: Path) -> Iterator[ForestStack]:
    """The forests, with the exposures of a quasar next to each other, and quasars of one kind stacked.

    `census` is a first reading of the same forests, which tells how many exposures each quasar has.
    """
    every_id = np.fromiter((stack.ids[0] for stack in _singles(census)), np.int64)
    ids, counts = np.unique(every_id, return_counts=True)

    def exposures_of(id_: int) -> int:
        place = min(int(np.searchsorted(ids, id_)), len(ids) - 1)
        if place < 0 or ids[place] != id_:
            raise QmleError(_CHANGED)
        return int(counts[place])

    with tempfile.TemporaryFile(dir=scratch) as file:
        whole = _whole_quasars(_singles(forests), exposures_of, _WaitingRoom(file))
        for quasars in merge_equal_quasars(whole):
            yield from quasars.exposures


def keep_quasars_whole(batches: Iterable[list[ForestStack]]) -> Iterator[list[ForestStack]]:
    """Move the cuts between batches so that none parts the exposures of a quasar."""
    held: list[ForestStack] = []
    for batch in batches:
        rest = list(batch)
        while held and rest and np.array_equal(held[-1].ids, rest[0].ids):
            held.append(rest.pop(0))
        if rest:
            if held:
                yield held
            held = rest
    if held:
        yield held


class _WaitingRoom:
    """Exposures by quasar. The file has no name and holds only what this process wrote."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._waiting: defaultdict[int, list[ForestStack | int]] = defaultdict(list)
        """A number is a place in the file."""
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, id_: int, exposure: ForestStack) -> int:
        """Returns how many exposures of that quasar are here now."""
        if self._bytes < _MOST_BYTES:
            self._waiting[id_].append(exposure)
            self._bytes += _size(exposure)
        else:
            self._waiting[id_].append(self._file.seek(0, 2))
            try:
                pickle.dump(exposure, self._file)
                self._file.flush()
            except OSError as error:
                raise QmleError(
                    f"exposures that wait for those in other files cannot be set aside: {error.strerror}. "
                    "Free some disk space, or write the exposures of each quasar to one file"
                ) from None
        return len(self._waiting[id_])

    def take(self, id_: int) -> list[ForestStack]:
        exposures = []
        for entry in self._waiting.pop(id_):
            if isinstance(entry, int):
                self._file.seek(entry)
                exposures.append(pickle.load(self._file))
            else:
                self._bytes -= _size(entry)
                exposures.append(entry)
        return exposures


def _whole_quasars(
    exposures: Iterable[ForestStack], exposures_of: Callable[[int], int], room: _WaitingRoom
) -> Iterator[ExposureGroup]:
    for exposure in exposures:
        id_ = int(exposure.ids[0])
        if room.add(id_, exposure) == exposures_of(id_):
            yield ExposureGroup.of(room.take(id_))
    if len(room):
        raise QmleError(_CHANGED)


def _singles(forests: Stream) -> Iterator[ForestStack]:
    for stack in map(as_stack, forests):
        yield from [stack] if len(stack) == 1 else map(as_stack, stack.forests())


def _size(stack: ForestStack) -> int:
    return sum(value.nbytes for value in vars(stack).values() if isinstance(value, np.ndarray))
