"""Finding the group that a forest belongs to, in each of the `splits` of the sample."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records.breakdown import GroupKey, hashed_group
from qmle.settings import Settings
from qmle.settings.splits import FOREST_FIELDS, Split
from qmle.units import Array


class NoGroup(Exception):
    """Raised for forests that a split leaves out. The message is the reason under which they are counted."""


def members_by_group(
    split: Split, ids: Array, tables: Sequence[ForestStack], settings: Settings
) -> dict[float | str, Array]:
    """For each group of `split` that has any of `ids`, a mask of those that are in it. Raises `NoGroup`.

    `tables` holds the forests' one stack, or for the cross-exposure estimator one for each exposure.
    """
    if split.by == "random":
        # Salt 0 makes the groups of quasars in `Breakdown.by_quasar`, with which these must not line up.
        drawn = hashed_group(ids, split.groups, salt=split.seed + 1)
        return {int(group): drawn == group for group in np.unique(drawn)}
    values: list[float | str | None]
    if split.by == "snr":
        # The S/N of a quasar's exposures add in quadrature.
        each_snr = [_snr(table, settings) for table in tables]
        values = [float(np.linalg.norm(each_snr))]
    else:
        values = [_value(table, split.by) for table in tables]
    groups = {_group(split, value, tables[0].source) for value in values}
    if len(groups) > 1:
        raise NoGroup("the quasar's exposures fall in different groups")
    return {groups.pop(): np.ones(len(ids), bool)}


def groups_by_value(stack: ForestStack, settings: Settings) -> set[GroupKey]:
    """The groups that a stack opens in the splits without edges, where each value is a group of its own.

    The settings cannot tell how many of these there will be. Their union over the stacks read so far lets
    `check_group_count` refuse a card with too many values before any estimate is made.
    """
    groups: set[GroupKey] = set()
    for split in settings.splits:
        if split.by == "random" or split.boundaries:
            continue
        value = _value(stack, split.by)
        if value is not None:
            groups.add((split.title, value))
    return groups


def _group(split: Split, value: float | str | None, source: str) -> float | str:
    """The group of a value: the number of its interval, or the value itself in a split without edges."""
    if value is None:
        raise NoGroup(f"no value of {split.by}")
    if not split.boundaries:
        return value
    if isinstance(value, str):
        raise QmleError(f"{source}: {split.by} is the text {value!r}; remove `edges` from its split")
    return bisect_right(split.boundaries, value)


def _value(table: ForestStack, by: str) -> float | str | None:
    """The field or card `by` of a stack, or None if it is missing or not finite."""
    if by in FOREST_FIELDS:
        value = getattr(table, by)
    else:
        value = next((value for name, value in table.cards.items() if name.upper() == by), None)
    if value is None or isinstance(value, str):
        return value
    return float(value) if np.isfinite(value) else None


def _snr(table: ForestStack, settings: Settings) -> float:
    """The mean of √IVAR in the forest. With (1 + δ) in it, a split would select on the signal."""
    unmasked = (table.ivar > 0) & np.isfinite(table.ivar)
    used = unmasked & settings.in_forest(table.wavelength, table.z_qso)
    return float(np.sqrt(table.ivar[used]).mean()) if used.any() else 0.0
