"""Finding the exposures of each quasar in a stream, and the quasars that share all but their δ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest, ForestStack
from qmle.preparation.intake import BUFFER_BYTES, as_stack, geometry_digest
from qmle.units import Array

# So many quasars wait for others of their kind. Each holds the geometries of all its exposures.
_BUFFER_QUASARS = 128


@dataclass(frozen=True, eq=False)
class ExposureGroup:
    """Quasars that were observed alike: a stack for each exposure, all with the same `ids`."""

    exposures: list[ForestStack]

    @classmethod
    def of(cls, exposures: Iterable[ForestStack]) -> "ExposureGroup":
        """In the order of EXPID, so that not even rounding depends on the order in which they came."""
        return cls(sorted(exposures, key=lambda stack: stack.exposure or 0))

    @property
    def ids(self) -> Array:
        return self.exposures[0].ids

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        return sum(stack.deltas.nbytes for stack in self.exposures)

    def one_by_one(self) -> Iterator["ExposureGroup"]:
        for row in range(len(self)):
            yield ExposureGroup(
                [replace(s, deltas=s.deltas[[row]], ids=s.ids[[row]]) for s in self.exposures]
            )


def neighbouring_exposures(forests: Iterable[Forest | ForestStack]) -> Iterator[ExposureGroup]:
    """Group a stream in which the exposures of a quasar follow each other, and refuse one that parts them."""
    seen: set[int] = set()
    for _, run in groupby(map(as_stack, forests), key=lambda stack: stack.ids.tobytes()):
        quasars = ExposureGroup.of(run)
        ids = quasars.ids.tolist()
        if len(set(ids)) < len(ids) or not seen.isdisjoint(ids):
            raise QmleError(
                f"{quasars.exposures[0].source}: the exposures of a quasar do not follow each other, so "
                "their pairs would be lost. Pass them through `qmle.estimate`, which brings them together"
            )
        seen.update(ids)
        yield quasars


def merge_equal_quasars(stream: Iterable[ExposureGroup]) -> Iterator[ExposureGroup]:
    """Merge the quasars, among those in a buffer, whose exposures differ in nothing but δ and EXPID."""
    waiting: dict[str, list[ExposureGroup]] = {}
    held = 0
    for quasars in stream:
        alike = waiting.setdefault(_geometries_digest(quasars), [])
        alike.append(_on_geometries_of(alike[0], [quasars]) if alike else quasars)  # Hold them only once.
        held += quasars.nbytes
        while held > BUFFER_BYTES or len(waiting) > _BUFFER_QUASARS:
            oldest = waiting.pop(next(iter(waiting)))
            held -= sum(part.nbytes for part in oldest)
            yield _on_geometries_of(oldest[0], oldest)
    for alike in waiting.values():
        yield _on_geometries_of(alike[0], alike)


def _geometries_digest(quasars: ExposureGroup) -> str:
    """Of EXPID it only matters which exposures share one."""
    numbers = [stack.exposure for stack in quasars.exposures]

    def renumbered(stack: ForestStack) -> ForestStack:
        if stack.exposure is None:
            return stack
        return replace(stack, exposure=numbers.index(stack.exposure), cards={**stack.cards, "EXPID": ""})

    return digest(*(geometry_digest(renumbered(stack)) for stack in quasars.exposures))


def _on_geometries_of(model: ExposureGroup, parts: list[ExposureGroup]) -> ExposureGroup:
    """The δ and IDs of all `parts`, with everything else from `model`."""
    if parts == [model]:
        return model
    ids = np.concatenate([part.ids for part in parts])
    return ExposureGroup(
        [
            replace(stack, ids=ids, deltas=np.concatenate([part.exposures[n].deltas for part in parts]))
            for n, stack in enumerate(model.exposures)
        ]
    )
