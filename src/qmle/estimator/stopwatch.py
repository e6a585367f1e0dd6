"""Timing of the estimator's steps, for the paper's Figure 3 and the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


class Stopwatch:
    """Adds up the CPU seconds that each named step takes."""

    def __init__(self, *, running: bool = True) -> None:
        """A stopwatch that is not `running` records nothing, which spares the calls to the system's clock."""
        self.running = running
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def step(self, name: str) -> AbstractContextManager[None]:
        """A context whose time is added to `seconds[name]`."""
        return self._timed(name) if self.running else nullcontext()

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self.seconds[name] += time.process_time() - start
