"""Which exposures of a quasar are correlated with each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation.exposures.cards import compare
from qmle.records.pair_reasons import ALONE, LOW_OVERLAP, UNKNOWN, same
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


def compared_fields(options: CrossExposure) -> tuple[str, ...]:
    return ("exposure", *options.differ_in)


def pair_up(stacks: Sequence[ForestStack], ranges: Array, options: CrossExposure) -> Pairing:
    """`ranges` holds each exposure's first and last good wavelength, shape (exposures, 2)."""
    tests = {ALONE: ~np.eye(len(stacks), dtype=bool)}
    comparisons = {field: compare(stacks, field) for field in compared_fields(options)}
    tests |= {same(field): found.differs | found.unknown for field, found in comparisons.items()}
    tests[LOW_OVERLAP] = _overlap(ranges) >= options.min_overlap - _ROUNDING
    tests[UNKNOWN] = ~np.any([found.unknown for found in comparisons.values()], axis=0)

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
