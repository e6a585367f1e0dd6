"""The sums broken down by quasar and by split. Like the sums themselves, these add from batch to batch."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qmle.digest import splitmix
from qmle.errors import QmleError
from qmle.settings.splits import most_groups
from qmle.units import Array

QUASAR_GROUPS = 256
"""The quasars are hashed into this many groups, whose scatter gives an error to 4%. Files rely on it."""

GroupKey = tuple[str, float | str]
"""The name of a split's group: the split's title, then a value of its quantity or an interval's number."""


def hashed_group(ids: Array, groups: int, salt: int) -> Array:
    """A group for each quasar, from its ID alone.

    Stored results rely on this function: it must never change.
    """
    bits = np.asarray(ids, np.int64).view(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    return (splitmix(bits) % np.uint64(groups)).astype(int)


@dataclass(frozen=True, eq=False)
class SparseBlocks:
    """A sparse array, which holds only the blocks that some forest touches, in single precision."""

    index: Array
    """The increasing places of the blocks along the whole array's leading axes, which are flattened."""
    values: Array
    """The blocks themselves, along the first axis."""

    @classmethod
    def of(cls, dense: Array, touched: Array) -> Self:
        """The blocks of `dense` where `touched` is true. That has the shape of the leading axes."""
        return cls(np.flatnonzero(touched), dense[touched].astype(np.float32))

    def __add__(self, other: "SparseBlocks") -> "SparseBlocks":
        index = np.union1d(self.index, other.index)
        values = np.zeros((len(index), *self.values.shape[1:]), np.float32)
        for part in (self, other):
            values[np.searchsorted(index, part.index)] += part.values
        return SparseBlocks(index, values)

    def dense(self, *leading: int) -> Array:
        """The whole array, with zeros for the missing blocks. `leading` are the sizes of its leading axes."""
        whole = np.zeros((np.prod(leading), *self.values.shape[1:]))
        whole[self.index] = self.values
        return whole.reshape(*leading, *self.values.shape[1:])


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupSums:
    """The sums over one group of a split."""

    forests: int
    residual: Array
    """The group's d − b − t, shape (Nz Nk,)."""
    b: Array
    """The noise's part of d, shape (Nz Nk,)."""
    fisher: SparseBlocks
    """The Fisher matrix as an array (Nz, Nz, Nk, Nk), of which only blocks on and above the diagonal."""
    by_quasar: SparseBlocks
    """This group's part of `Breakdown.by_quasar`."""
    t_of_all_and_sample: Array | None = None
    """Under `fisher_sample`, the group's `Sums.t` and `Sums.sampled_t`, shape (2, Nz Nk)."""

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(
            **{name: sum_if_both(value, getattr(other, name)) for name, value in vars(self).items()}
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Breakdown:
    """The sums by hashed group of quasars and by group of each split, from which differences are tested."""

    by_quasar: SparseBlocks | None
    """The residual and the response of `ForestTerms`, summed over each hashed group of quasars, as an array
    (QUASAR_GROUPS, Nz, 2, Nk). It is None if `keep_quasar_groups` is off."""
    pixel_moments: Array
    """Σ w and Σ w Δv² in each z bin, shape (2, Nz). w is a chunk's Fisher weight in that bin, and Δv the
    width of its pixels at the bin's centre."""
    resolution_moments: Array | None
    """Σ w R² in each z bin, for the R of `Result.resolution_widths`. Files of format version 2 have none."""
    groups: Mapping[GroupKey, GroupSums]
    left_out: Counter[tuple[str, str]]
    """The number of forests that are in no group, by the split's title and the reason."""

    def __add__(self, other: "Breakdown") -> "Breakdown":
        groups = dict(self.groups)
        for key, sums in other.groups.items():
            groups[key] = groups[key] + sums if key in groups else sums
            check_group_count(groups, len(sums.b))
        return Breakdown(
            by_quasar=sum_if_both(self.by_quasar, other.by_quasar),
            pixel_moments=self.pixel_moments + other.pixel_moments,
            resolution_moments=sum_if_both(self.resolution_moments, other.resolution_moments),
            groups=groups,
            left_out=self.left_out + other.left_out,
        )


def check_group_count(keys: Collection[GroupKey], bins: int) -> None:
    """Refuse more groups than fit in memory with so many `bins`, and name the split that has the most."""
    if len(keys) <= most_groups(bins):
        return
    title, count = Counter(title for title, _ in keys).most_common(1)[0]
    raise QmleError(
        f"setting splits: {title} takes {count} values or more, and all splits together may have "
        f"{most_groups(bins)} groups. Give it `edges`, as in `{{by: {title}, edges: [1, 2]}}`, or remove it"
    )


def sum_if_both(one: Any, other: Any) -> Any:
    """The sum of two optional parts, or None if either is missing: it would cover only some forests."""
    return None if one is None or other is None else one + other
