"""A code's time for one more forest, on a machine whose speed wanders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost

Run = Callable[[Sequence[Path]], Cost]


@dataclass(frozen=True)
class Timing:
    """In seconds of CPU time."""

    setup: float
    each: float
    megabytes: float
    spread: float
    """Half the range of `each` over the rounds, as a share of it."""

    def __str__(self) -> str:
        spread = f" ± {self.spread:.0%}" if self.spread else ""
        return f"{self.each:.3g}{spread} | {self.setup:.1f} | {self.megabytes:.0f}"


def time_in_turns(runs: Sequence[Run], files: Sequence[Path], forests: int, rounds: int) -> list[Timing]:
    """The slope from the first file alone to all of them, where the others hold `forests`.

    The codes take turns, so that they meet the same machine, and each gets its median round.
    """
    for run in runs:
        run(files[:1])  # It may compile.
    costs = [[(run(files[:1]), run(files)) for run in runs] for _ in range(rounds)]
    timings = []
    for own in zip(*costs, strict=True):
        setup = float(np.median([first.cpu_seconds for first, _ in own]))
        slopes = np.array([whole.cpu_seconds - setup for _, whole in own]) / forests
        each = float(np.median(slopes))
        timings.append(Timing(setup, each, own[0][1].megabytes, float(np.ptp(slopes)) / each / 2))
    return timings
