"""Where the estimator's time goes, for Figure 3 and the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


class Stopwatch:
    """CPU seconds by step."""

    def __init__(self, *, running: bool = True) -> None:
        """One that is not running spares the calls to the system."""
        self.running = running
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def step(self, name: str) -> AbstractContextManager[None]:
        return self._timed(name) if self.running else nullcontext()

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self.seconds[name] += time.process_time() - start
