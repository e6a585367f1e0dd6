"""Cutting a stream of forests into batches, without knowing how many will come."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from qmle.forest import ForestStack
from qmle.run.costs import forest_seconds, geometry_seconds
from qmle.settings import Settings
from qmle.units import C_KMS

# A batch takes this share of the work before it, within these limits. So a short run has enough batches
# to fill its cores, and a long one has few files and loses little to a kill.
_BATCH_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.04, 0.4, 40.0
# A batch is also worth this much for each element of F, so that writing and reading that is 3% of it.
_SECONDS_AN_ELEMENT = 1.4e-6
_MOST_BYTES = 128 * 2**20
# At the end, a batch takes this share of what is left.
_LAST_SHARE = 0.25


def cut_into_batches(stacks: Iterable[ForestStack], settings: Settings) -> Iterator[list[ForestStack]]:
    """The cuts depend on the forests alone, so a run may resume on another number of cores.

    One batch's worth is held back and cut ever finer at the end, so that the cores finish together.
    """
    least = min(max(_LEAST_SECONDS, _SECONDS_AN_ELEMENT * settings.bins.size**2), _MOST_SECONDS)
    queue = _Queue()
    for stack in stacks:
        queue.put(stack, _seconds(stack, settings))
        target = min(max(_BATCH_SHARE * queue.seconds_done, least), _MOST_SECONDS)
        if queue.seconds >= 2 * target or queue.bytes > _MOST_BYTES:
            yield queue.take(target)
    while queue.stacks:
        yield queue.take(max(_LAST_SHARE * queue.seconds, least))


class _Queue:
    """Stacks that wait for their batch, with the time and memory that they stand for."""

    def __init__(self) -> None:
        self.stacks: deque[tuple[ForestStack, float]] = deque()
        self.seconds = 0.0
        self.bytes = 0
        self.seconds_done = 0.0

    def put(self, stack: ForestStack, seconds: float) -> None:
        self.stacks.append((stack, seconds))
        self.seconds += seconds
        self.bytes += _bytes(stack)

    def take(self, seconds: float) -> list[ForestStack]:
        """The oldest stacks, worth about so much time."""
        goal = self.seconds_done + seconds
        batch = []
        while self.stacks and self.seconds_done < goal:
            stack, cost = self.stacks.popleft()
            batch.append(stack)
            self.seconds_done += cost
            self.seconds -= cost
            self.bytes -= _bytes(stack)
        return batch


def _bytes(stack: ForestStack) -> int:
    return sum(value.nbytes for value in vars(stack).values() if isinstance(value, np.ndarray))


def _seconds(stack: ForestStack, settings: Settings) -> float:
    used = stack.wavelength[(stack.ivar > 0) & (stack.wavelength > 0)]
    length = C_KMS * np.log(used.max() / used.min()) if len(used) else 0
    if not 0 < length < np.inf:
        return 0
    return geometry_seconds(len(used), length, settings) + len(stack) * forest_seconds(len(used), settings)
