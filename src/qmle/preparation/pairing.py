"""Choosing which exposures of a quasar are correlated with each other.

Two exposures make a pair if they overlap enough in wavelength, and differ in their number and in each of
`cross_exposure.differ_in`: their night, fibre or petal.

picca does not say which exposure a table is. It gives each table the lists of all the quasar's exposures,
as in "[100 101],[100 101]" for two arms, and writes the tables in no fixed order. So of such tables, only
what holds in every order is known.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import EXPOSURE_CARDS, PairFault
from qmle.settings.estimation import CrossExposure
from qmle.units import Array

# Wavelengths of one grid differ by rounding, which must not decide a pair whose overlap is on the limit.
_OVERLAP_ROUNDING = 1e-9
_PICCA_CARDS = EXPOSURE_CARDS | {"petal": "PETAL"}
_PICCA_FIRST_ARM = re.compile(r"\[([\d\s]+)\]")


@dataclass(frozen=True, eq=False)
class Pairing:
    """The pairs among the exposures of a quasar, and why the other exposures make none."""

    partners: Array
    """True where two exposures make a pair, shape (exposures, exposures)."""
    lone: dict[int, PairFault]
    """For the index of each exposure without a partner, the fault that took its last one."""
    refused: dict[PairFault, int]
    """How many pairs each fault took, in the order in which they are tested. Zeros are left out."""


@dataclass(frozen=True, eq=False)
class _CardComparison:
    """How the exposures compare in one card. Both matrices have the shape (exposures, exposures)."""

    differs: Array
    """True where two exposures are known to differ."""
    unknown: Array
    """True where picca's lists leave open whether they differ."""


def pair_up(stacks: Sequence[ForestStack], ranges: Array, options: CrossExposure) -> Pairing:
    """Find the pairs. `ranges` holds each exposure's first and last good wavelength, shape (exposures, 2)."""
    tests = _pair_tests(stacks, ranges, options)
    partners = tests[findings.ALONE]
    lone: dict[int, PairFault] = {}
    refused = {}
    for fault, passes in tests.items():
        lost_pairs = int(np.sum(partners & ~passes)) // 2
        if lost_pairs:
            refused[fault] = lost_pairs
        partners = partners & passes
        for exposure in np.flatnonzero(~partners.any(axis=1)).tolist():
            lone.setdefault(exposure, fault)
    return Pairing(partners, lone, refused)


def _pair_tests(
    stacks: Sequence[ForestStack], ranges: Array, options: CrossExposure
) -> dict[PairFault, Array]:
    """For each fault, in the order of testing, the pairs that are free of it: (exposures, exposures)."""
    tests = {findings.ALONE: ~np.eye(len(stacks), dtype=bool)}
    any_unknown = np.zeros((len(stacks), len(stacks)), bool)
    for field in ("exposure", *options.differ_in):
        comparison = _compare_cards(stacks, field)
        # Doubtful pairs pass here and fail the last test, so that they are counted under their own fault.
        tests[findings.SAME_CARD[field]] = comparison.differs | comparison.unknown
        any_unknown |= comparison.unknown
    tests[findings.LOW_OVERLAP] = _overlap(ranges) >= options.min_overlap - _OVERLAP_ROUNDING
    tests[findings.UNKNOWN_EXPOSURE] = ~any_unknown
    return tests


def _overlap(ranges: Array) -> Array:
    """For each two wavelength ranges, their intersection over their union. Negative if they do not meet."""
    low, high = ranges.T
    intersection = np.minimum.outer(high, high) - np.maximum.outer(low, low)
    union = np.maximum.outer(high, high) - np.minimum.outer(low, low)
    return intersection / union


def _compare_cards(stacks: Sequence[ForestStack], field: str) -> _CardComparison:
    """Compare all exposures in `field`, a key of `EXPOSURE_CARDS`. An exposure that lacks it is refused."""
    values = [_possible_values(stack, field) for stack in stacks]
    differs = np.zeros((len(stacks), len(stacks)), bool)
    unknown = np.zeros_like(differs)
    for a, b in combinations(range(len(stacks)), 2):
        first, second = set(values[a]), set(values[b])
        # Two entries of one list must differ if the list repeats no value.
        is_list_without_repeats = len(first) == len(values[a]) > 1
        if first.isdisjoint(second) or (is_list_without_repeats and _are_siblings(stacks[a], stacks[b])):
            differs[a, b] = differs[b, a] = True
        elif len(first | second) > 1:
            unknown[a, b] = unknown[b, a] = True
    return _CardComparison(differs, unknown)


def _possible_values(stack: ForestStack, field: str) -> list[int]:
    """The exposure's one value of `field`, or else picca's list of the values that it may have."""
    value = getattr(stack, field)
    if value is not None:
        return [value]
    listed = _PICCA_FIRST_ARM.match(str(stack.cards.get(_PICCA_CARDS[field], "")))
    values = [int(word) for word in listed[1].split()] if listed else []
    if len(values) > 1:
        return values
    if field == "exposure":
        cure = (
            "Give one table an exposure, as qsonic's `--exposures before` writes them, "
            "or remove `cross_exposure` if these are coadds"
        )
    else:
        cure = f"Add it, or take `{field}` out of `cross_exposure.differ_in`"
    raise QmleError(
        f"{stack.source}: `cross_exposure` needs the card {EXPOSURE_CARDS[field]} (`Forest.{field}`), "
        f"and it is missing or holds no single number. {cure}"
    )


def _are_siblings(first: ForestStack, second: ForestStack) -> bool:
    """Whether two of picca's tables are different entries of one list of exposures.

    They must be in the same file. In two files, they may be the same coadd twice.
    """
    first_file, second_file = (stack.source.rpartition(", HDU ")[0] for stack in (first, second))
    return first_file == second_file and first.cards.get("EXPID") == second.cards.get("EXPID")
