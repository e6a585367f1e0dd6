"""Finding forests of equal geometry, which share everything but d."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qmle.digest import digest
from qmle.forest import Forest, ForestStack
from qmle.preparation.intake import as_stack

# Forests wait in a buffer of this size for others of their geometry.
BUFFER_BYTES = 96 * 2**20
BUFFER_GEOMETRIES = 256


def stack_equal_geometries(forests: Iterable[Forest | ForestStack]) -> Iterator[ForestStack]:
    """Merge forests whose grid, mask, noise, redshift and resolution are identical."""
    waiting: dict[str, list[ForestStack]] = {}
    held = 0
    for stack in map(as_stack, forests):
        group = waiting.setdefault(geometry_digest(stack), [])
        if group:  # Hold one copy of the geometry.
            stack = replace(group[0], deltas=stack.deltas, ids=stack.ids)
        group.append(stack)
        held += stack.deltas.nbytes
        while held > BUFFER_BYTES or len(waiting) > BUFFER_GEOMETRIES:
            oldest = _merge(waiting.pop(next(iter(waiting))))
            held -= oldest.deltas.nbytes
            yield oldest
    while waiting:
        yield _merge(waiting.pop(next(iter(waiting))))


def geometry_digest(stack: ForestStack) -> str:
    """Covers all that the forests of a stack share, but for their source."""
    shared = (value for name, value in vars(stack).items() if name not in ("deltas", "ids", "source"))
    return digest(*shared)


def _merge(group: list[ForestStack]) -> ForestStack:
    if len(group) == 1:
        return group[0]
    deltas, ids = np.concatenate([s.deltas for s in group]), np.concatenate([s.ids for s in group])
    return replace(group[0], deltas=deltas, ids=ids)
