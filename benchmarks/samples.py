"""The files on which a comparison runs."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.workloads import Workload
from qmle import Forest
from qmle.mocks.delta_files import write_picca

# Enough for every code to make its chunks, and too few to take time.
_STUB_PIXELS = 450


@dataclass(frozen=True)
class Sample:
    stub: Path
    """A run on this file alone shows the costs that do not grow with the sample."""
    file: Path
    count: int

    @property
    def files(self) -> list[Path]:
        return [self.stub, self.file]


def write_samples(work: Workload, count: int, few_count: int, folder: Path) -> tuple[Sample, Sample]:
    """A sample for the fast codes, and a few of its forests for the slow ones.

    The few lie at even quantiles of the number of pixels, so that they cost the same on average.
    """
    forests = work.sample(count + count // 10)
    extra = len(forests) // 11
    base, forests = forests[:extra], forests[extra:]
    few_count = min(max(few_count // work.weight, 1), len(forests))
    by_size = sorted(forests, key=lambda forest: len(forest.wavelength))
    few = [by_size[int((n + 0.5) * len(forests) / few_count)] for n in range(few_count)]
    stub = folder / "stub.fits"
    write_picca(stub, [_start_of(few[0], work.settings.chunks)])
    write_picca(folder / "all.fits", forests)
    write_picca(folder / "few.fits", few)
    # The solve costs more as more bins fill, which would show beside a fast code's forests. These fill them.
    write_picca(folder / "base.fits", base or [_start_of(few[0], work.settings.chunks)])
    many = Sample(folder / "base.fits", folder / "all.fits", len(forests))
    return many, Sample(stub, folder / "few.fits", len(few))


def _start_of(forest: Forest, chunks: int) -> Forest:
    # Where it cuts forests into chunks, lyspeq leaves out those of under 45% of the usual length.
    half_a_chunk = len(forest.ivar) // (2 * chunks) if chunks > 1 else 0
    kept = slice(max(_STUB_PIXELS, half_a_chunk))
    matrix = None if forest.resolution_matrix is None else forest.resolution_matrix[kept]
    return replace(
        forest,
        id=np.iinfo(np.int32).max,
        wavelength=forest.wavelength[kept],
        delta=forest.delta[kept] / 2,  # Halved, lest it be taken for a copy.
        ivar=forest.ivar[kept],
        resolution_matrix=matrix,
    )
