"""The two forms that a covariance of noise takes: a diagonal, and square blocks along the diagonal.

Pixels have independent noise. Those that `condensation.py` keeps share it with the others of their segment.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qmle.units import Array


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A diagonal matrix D with positive elements."""

    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def halves(self) -> tuple["Diagonal", "Diagonal"]:
        """The top left part and the bottom right part."""
        half = len(self) // 2
        return Diagonal(self.values[:half]), Diagonal(self.values[half:])

    def add_to(self, matrix: Array) -> None:
        np.fill_diagonal(matrix, matrix.diagonal() + self.values)

    def times(self, columns: Array) -> Array:
        """D X."""
        return self.values[:, None] * columns


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A matrix D of square blocks. Its methods are those of `Diagonal`."""

    blocks: Sequence[Array]

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def halves(self) -> tuple["BlockDiagonal", "BlockDiagonal"]:
        """The first half of the blocks, and the rest. The first is empty if there is only one."""
        half = len(self.blocks) // 2
        return BlockDiagonal(self.blocks[:half]), BlockDiagonal(self.blocks[half:])

    def add_to(self, matrix: Array) -> None:
        for own, block in self.placed():
            matrix[own, own] += block

    def times(self, columns: Array) -> Array:
        out = np.empty(columns.shape)
        for own, block in self.placed():
            np.matmul(block, columns[own], out=out[own])
        return out

    def placed(self) -> Iterator[tuple[slice, Array]]:
        """Each block, after the rows that it takes."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + len(block)), block
            start += len(block)


Noise = Diagonal | BlockDiagonal
