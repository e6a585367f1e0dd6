"""Which exposures of a quasar are correlated with each other."""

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

# MERGED: Which exposures of a quasar are correlated with each other.

# Wavelengths of one grid differ by rounding, which must not decide a pair that lies on the limit.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Pairing:
    partners: Array
    """Marks the pairs, shape (exposures, exposures)."""
    lone: dict[int, PairFault]
    """For each exposure without a partner, the test that took its last one."""
    refused: dict[PairFault, int]
    """How many pairs each test took, in the order of the tests."""


def compared_fields(options: CrossExposure) -> tuple[str, ...]:
    return ("exposure", *options.differ_in)


def pair_up(stacks: Sequence[ForestStack], ranges: Array, options: CrossExposure) -> Pairing:
    """`ranges` holds each exposure's first and last good wavelength, shape (exposures, 2)."""
    tests = {findings.ALONE: ~np.eye(len(stacks), dtype=bool)}
    comparisons = {field: compare_cards(stacks, field) for field in compared_fields(options)}
    tests |= {
        findings.SAME_CARD[field]: found.differs | found.unknown for field, found in comparisons.items()
    }
    tests[findings.LOW_OVERLAP] = _overlap(ranges) >= options.min_overlap - _ROUNDING
    tests[findings.UNKNOWN_EXPOSURE] = ~np.any([found.unknown for found in comparisons.values()], axis=0)

    partners = tests[findings.ALONE]
    lone: dict[int, PairFault] = {}
    refused = {}
    for reason, passes in tests.items():
        refused[reason] = int(np.sum(partners & ~passes)) // 2
        partners = partners & passes
        for exposure in np.flatnonzero(~partners.any(axis=1)).tolist():
            lone.setdefault(exposure, reason)
    return Pairing(partners, lone, {reason: count for reason, count in refused.items() if count})


def _overlap(ranges: Array) -> Array:
    """The intersection of two wavelength ranges over their union. It is negative if they do not meet."""
    low, high = ranges.T
    shared = np.minimum.outer(high, high) - np.maximum.outer(low, low)
    return shared / (np.maximum.outer(high, high) - np.minimum.outer(low, low))


# MERGED: Whether two exposures of a quasar differ in their number, night, fibre or petal.
# MERGED: picca gives each single exposure the lists of all the quasar's exposures, as in "[100 101],[100 101]" for
# MERGED: two arms, and writes the tables in no fixed order. So only what holds in every order is known of them.

_PICCA_CARDS = EXPOSURE_CARDS | {"petal": "PETAL"}
_FIRST_ARM = re.compile(r"\[([\d\s]+)\]")


@dataclass(frozen=True, eq=False)
class CardComparison:
    """Matrices of shape (exposures, exposures)."""

    differs: Array
    unknown: Array
    """Marks the pairs that may differ or not. They do not count as differing."""


def compare_cards(stacks: Sequence[ForestStack], field: str) -> CardComparison:
    """`field` is one of `EXPOSURE_CARDS`. An exposure that lacks it is refused."""
    values = [_possible_values(stack, field) for stack in stacks]
    differs = np.zeros((len(stacks), len(stacks)), bool)
    unknown = np.zeros_like(differs)
    for a, b in combinations(range(len(stacks)), 2):
        first, second = set(values[a]), set(values[b])
        all_unlike = len(first) == len(values[a]) > 1
        if first.isdisjoint(second) or (all_unlike and _are_siblings(stacks[a], stacks[b])):
            differs[a, b] = differs[b, a] = True
        elif len(first | second) > 1:
            unknown[a, b] = unknown[b, a] = True
    return CardComparison(differs, unknown)


def _possible_values(stack: ForestStack, field: str) -> list[int]:
    value = getattr(stack, field)
    if value is not None:
        return [value]
    listed = _FIRST_ARM.match(str(stack.cards.get(_PICCA_CARDS[field], "")))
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
    """Whether two tables are different entries of one list. In two files, they may be one coadd twice."""
    first_file, second_file = (stack.source.rpartition(", HDU ")[0] for stack in (first, second))
    return first_file == second_file and first.cards.get("EXPID") == second.cards.get("EXPID")
