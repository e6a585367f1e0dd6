"""Which group of a split a forest belongs to."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records.breakdown import GroupKey, check_group_count, hashed_group
from qmle.settings import Settings
from qmle.settings.splits import FOREST_FIELDS, Split
from qmle.units import Array, redshift


class NoGroup(Exception):
    """Forests that a split leaves out. The message is the reason under which they are counted."""


def members_by_group(
    split: Split, ids: Array, tables: Sequence[ForestStack], settings: Settings
) -> dict[float | str, Array]:
    """For each group, which of `ids` are in it.

    `tables` holds the forests' one stack, or for the cross-exposure estimator one for each exposure.
    """
    if split.by == "random":
        # Salt 0 makes the groups of quasars, with which these must not line up.
        drawn = hashed_group(ids, split.groups, salt=split.seed + 1)
        return {int(group): drawn == group for group in np.unique(drawn)}
    if split.by == "snr":
        values: list[float | str | None] = [float(np.linalg.norm([_snr(t, settings) for t in tables]))]
    else:
        values = [_value(table, split.by) for table in tables]
    groups = {_group(split, value, tables[0].source) for value in values}
    if len(groups) > 1:
        raise NoGroup("the quasar's exposures fall in different groups")
    return {groups.pop(): np.ones(len(ids), bool)}


def with_groups_counted(
    batches: Iterable[list[ForestStack]], settings: Settings
) -> Iterator[list[ForestStack]]:
    """Pass the batches on, and refuse a card with too many values as soon as they have been read."""
    by_value = [split for split in settings.splits if split.by != "random" and not split.boundaries]
    seen: set[GroupKey] = set()
    for batch in batches:
        values = {(split.title, _value(stack, split.by)) for split in by_value for stack in batch}
        seen |= {(title, value) for title, value in values if value is not None}
        check_group_count(seen, settings.bins.size)
        yield batch


def _group(split: Split, value: float | str | None, source: str) -> float | str:
    if value is None:
        raise NoGroup(f"no value of {split.by}")
    if not split.boundaries:
        return value
    if isinstance(value, str):
        raise QmleError(f"{source}: {split.by} is the text {value!r}; remove `edges` from its split")
    return bisect_right(split.boundaries, value)


def _value(table: ForestStack, by: str) -> float | str | None:
    if by in FOREST_FIELDS:
        value = getattr(table, by)
    else:
        value = next((value for name, value in table.cards.items() if name.upper() == by), None)
    if value is None or isinstance(value, str):
        return value
    return float(value) if np.isfinite(value) else None


def _snr(table: ForestStack, settings: Settings) -> float:
    """The mean of √IVAR in the forest. With (1 + δ) in it, a split would select on the signal."""
    z, (z_low, z_high) = redshift(table.wavelength), settings.bins.z_range
    inside = (z >= z_low) & (z <= z_high) & (table.ivar > 0) & np.isfinite(table.ivar)
    if settings.cuts.rest_frame is not None and table.z_qso is not None:
        rest = table.wavelength / (1 + table.z_qso)
        inside &= (rest >= settings.cuts.rest_frame[0]) & (rest <= settings.cuts.rest_frame[1])
    return float(np.sqrt(table.ivar[inside]).mean()) if inside.any() else 0.0
