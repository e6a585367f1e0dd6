"""Whether two exposures of a quasar differ in their number, night, fibre or petal.

picca gives each single exposure the lists of all the quasar's exposures, as in "[100 101],[100 101]" for
two arms, and writes the tables in no fixed order. So only what holds in every order is known of them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records.pair_reasons import CARDS
from qmle.units import Array

_PICCA_CARDS = CARDS | {"petal": "PETAL"}
_FIRST_ARM = re.compile(r"\[([\d\s]+)\]")


@dataclass(frozen=True, eq=False)
class Comparison:
    """Matrices of shape (exposures, exposures)."""

    differs: Array
    unknown: Array
    """Marks the pairs that may differ or not. They do not count as differing."""


def compare(stacks: Sequence[ForestStack], field: str) -> Comparison:
    """`field` is one of `CARDS`. An exposure that lacks it is refused."""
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
    return Comparison(differs, unknown)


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
        f"{stack.source}: `cross_exposure` needs the card {CARDS[field]} (`Forest.{field}`), "
        f"and it is missing or holds no single number. {cure}"
    )


def _are_siblings(first: ForestStack, second: ForestStack) -> bool:
    """Whether two tables are different entries of one list. In two files, they may be one coadd twice."""
    first_file, second_file = (stack.source.rpartition(", HDU ")[0] for stack in (first, second))
    return first_file == second_file and first.cards.get("EXPID") == second.cards.get("EXPID")
