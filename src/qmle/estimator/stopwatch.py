"""Where the estimator's time goes, for Figure 3 and the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """CPU seconds by step, and the floating-point operations of each step's matrix products."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.flops: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def step(self, name: str, *, double: float = 0, single: float = 0) -> Iterator[None]:
        """A single-precision operation counts as half, because it runs twice as fast."""
        start = time.process_time()
        yield
        self.seconds[name] += time.process_time() - start
        self.flops[name] += double + single / 2
