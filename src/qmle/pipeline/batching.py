"""Cutting a stream of forests into batches, without knowing how many will come."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from qmle.estimator.cost import forest_seconds, geometry_seconds
from qmle.forest import ForestStack
from qmle.settings import Settings
from qmle.units import C_KMS

# A batch takes this share of the work before it, within these limits. So a short run has enough batches
# to fill its cores, and a long one has few files and loses little to a kill.
_BATCH_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.04, 0.4, 40.0
_MOST_BYTES = 64 * 2**20


def cut_into_batches(stacks: Iterable[ForestStack], settings: Settings) -> Iterator[list[ForestStack]]:
    """The cuts depend on the forests alone, so a run may resume on another number of cores.

    One batch's worth is held back and cut ever finer at the end, so that the cores finish together.
    """
    waiting: deque[tuple[ForestStack, float]] = deque()
    done = held = held_bytes = 0.0

    def take(seconds: float) -> list[ForestStack]:
        nonlocal done, held, held_bytes
        goal, batch = done + seconds, []
        while waiting and done < goal:
            stack, cost = waiting.popleft()
            batch.append(stack)
            done, held, held_bytes = done + cost, held - cost, held_bytes - stack.deltas.nbytes
        return batch

    for stack in stacks:
        waiting.append((stack, cost := _seconds(stack, settings)))
        held, held_bytes = held + cost, held_bytes + stack.deltas.nbytes
        target = min(max(_BATCH_SHARE * done, _LEAST_SECONDS), _MOST_SECONDS)
        if held >= 2 * target or held_bytes > _MOST_BYTES:
            yield take(target)
    while waiting:
        yield take(max(held / 4, _LEAST_SECONDS))


def _seconds(stack: ForestStack, settings: Settings) -> float:
    used = stack.wavelength[(stack.ivar > 0) & (stack.wavelength > 0)]
    length = C_KMS * np.log(used.max() / used.min()) if len(used) else 0
    if not 0 < length < np.inf:
        return 0
    return geometry_seconds(len(used), length, settings) + len(stack) * forest_seconds(len(used), settings)
