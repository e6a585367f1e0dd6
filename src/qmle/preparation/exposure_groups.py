"""Gathering the exposures of each quasar from a stream, for the cross-exposure estimator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest, ForestStack
from qmle.preparation.intake import as_stack, geometry_digest, merge_in_buffer
from qmle.units import Array

# So many unlike groups wait for others of their kind. Each holds the geometries of all its exposures.
_BUFFER_GROUPS = 128


@dataclass(frozen=True, eq=False)
class ExposureGroup:
    """The exposures of one quasar, or of several that were observed alike and differ only in δ.

    There is a stack for each exposure, and all stacks have the same `ids`. The group's length is its number
    of quasars.
    """

    exposures: list[ForestStack]

    @classmethod
    def of(cls, exposures: Iterable[ForestStack]) -> Self:
        """The group, sorted by EXPID so that not even rounding depends on the order of the input."""
        return cls(sorted(exposures, key=lambda stack: stack.exposure or 0))

    @property
    def ids(self) -> Array:
        return self.exposures[0].ids

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        """The memory that the δ of all exposures take."""
        return sum(stack.nbytes for stack in self.exposures)

    def one_by_one(self) -> Iterator["ExposureGroup"]:
        """A group for each single quasar."""
        for row in range(len(self)):
            exposures = [
                replace(stack, deltas=stack.deltas[[row]], ids=stack.ids[[row]]) for stack in self.exposures
            ]
            yield ExposureGroup(exposures)


def neighbouring_exposures(forests: Iterable[Forest | ForestStack]) -> Iterator[ExposureGroup]:
    """Group a stream in which the exposures of a quasar follow each other, and refuse one that parts them."""
    seen: set[int] = set()
    for _, neighbours in groupby(map(as_stack, forests), key=lambda stack: stack.ids.tobytes()):
        group = ExposureGroup.of(neighbours)
        ids = group.ids.tolist()
        if len(set(ids)) < len(ids) or not seen.isdisjoint(ids):
            raise QmleError(
                f"{group.exposures[0].source}: the exposures of a quasar do not follow each other, so "
                "their pairs would be lost. Pass them through `qmle.estimate`, which brings them together"
            )
        seen.update(ids)
        yield group


def merge_equal_groups(groups: Iterable[ExposureGroup]) -> Iterator[ExposureGroup]:
    """Merge the groups whose exposures differ in nothing but δ and EXPID, as far as they meet in a buffer."""
    return merge_in_buffer(groups, _geometries_digest, _on_geometries_of, _BUFFER_GROUPS)


def _geometries_digest(group: ExposureGroup) -> str:
    """A digest of all the exposures' geometries. It covers which of them share an EXPID, not its value."""
    numbers = [stack.exposure for stack in group.exposures]

    def renumbered(stack: ForestStack) -> ForestStack:
        if stack.exposure is None:
            return stack
        return replace(stack, exposure=numbers.index(stack.exposure), cards={**stack.cards, "EXPID": ""})

    return digest(*(geometry_digest(renumbered(stack)) for stack in group.exposures))


def _on_geometries_of(model: ExposureGroup, parts: list[ExposureGroup]) -> ExposureGroup:
    """The δ and IDs of all `parts`, with everything else from `model`."""
    ids = np.concatenate([part.ids for part in parts])
    exposures = []
    for index, stack in enumerate(model.exposures):
        deltas = np.concatenate([part.exposures[index].deltas for part in parts])
        exposures.append(replace(stack, ids=ids, deltas=deltas))
    return ExposureGroup(exposures)
