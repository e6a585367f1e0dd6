"""Which exposures of a quasar are correlated with each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.pair_reasons import ALONE, CARDS, LOW_OVERLAP, same
from qmle.settings.cross_exposure import CrossExposure
from qmle.units import Array

# Wavelengths of one grid differ by rounding, which must not decide a pair that lies on the limit.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Pairing:
    partners: Array
    """Marks the pairs, shape (exposures, exposures)."""
    lone: dict[int, str]
    """For each exposure without a partner, the test that took its last one."""
    refused: dict[str, int]
    """How many pairs each test took, in the order of the tests."""


def differing_cards(stacks: Sequence[ForestStack], options: CrossExposure) -> dict[str, Array]:
    """For `exposure` and each field in `differ_in`, a matrix that marks the pairs which differ."""
    differing = {}
    for field in ("exposure", *options.differ_in):
        values = np.array([_card(stack, field) for stack in stacks])
        differing[field] = values[:, None] != values
    return differing


def pair_up(stacks: Sequence[ForestStack], ranges: Array, options: CrossExposure) -> Pairing:
    """`ranges` holds each exposure's first and last good wavelength, shape (exposures, 2)."""
    tests = {ALONE: ~np.eye(len(stacks), dtype=bool)}
    tests |= {same(field): differs for field, differs in differing_cards(stacks, options).items()}
    tests[LOW_OVERLAP] = _overlap(ranges) >= options.min_overlap - _ROUNDING

    partners = tests[ALONE]
    lone: dict[int, str] = {}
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


def _card(stack: ForestStack, field: str) -> int:
    value: int | None = getattr(stack, field)
    if value is not None:
        return value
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
