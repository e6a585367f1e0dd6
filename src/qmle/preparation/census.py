"""The checks that need the whole survey: for copies, overlapping tables, and excluded IDs that match nothing.

No batch can find these among its own forests alone, so the census is taken before the batches are cut.
"""

from dataclasses import dataclass
from math import isclose
from typing import Self

from qmle.forest import ForestStack
from qmle.preparation.intake import content_digest, used_pixels
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings

# Tables overlap if they share over this part of the shorter one. Two arms of a spectrograph share less.
_MOST_SHARED = 0.5
# Wavelengths that were written with six digits agree to this.
_ROUNDING = 1e-5


@dataclass(frozen=True, slots=True)
class Fingerprint:
    """Enough of a forest to recognise it. All fields are plain numbers, so that they can be stored."""

    id: int
    low: float
    high: float
    """`low` and `high` are its first and last unmasked wavelength in Å. Both are zero if it has none."""
    content: int
    """A signed 64-bit digest of δ, which rounding and the order of the rows do not change."""

    @classmethod
    def of(cls, stack: ForestStack) -> Self:
        """The fingerprint of the stack's first forest."""
        wavelength, delta = used_pixels(stack.wavelength, stack.deltas[0], stack.ivar)
        if len(delta) == 0:
            return cls(int(stack.ids[0]), 0.0, 0.0, 0)
        content = content_digest(delta, stack.exposure)
        return cls(int(stack.ids[0]), float(wavelength[0]), float(wavelength[-1]), content)

    def has_range_of(self, other: "Fingerprint") -> bool:
        """Whether the two forests begin and end at the same wavelengths, to rounding."""
        same_low = isclose(self.low, other.low, rel_tol=_ROUNDING)
        same_high = isclose(self.high, other.high, rel_tol=_ROUNDING)
        return same_low and same_high

    def overlaps(self, other: "Fingerprint") -> bool:
        """Whether the two forests share more than half of the shorter one's wavelengths."""
        shared = min(self.high, other.high) - max(self.low, other.low)
        shorter = min(self.high - self.low, other.high - other.low)
        return shared > _MOST_SHARED * shorter


class Census:
    """Is shown the fingerprint of every forest of a survey in turn, and counts what is wrong among them."""

    def __init__(self, settings: Settings) -> None:
        self._masks = settings.masks
        self._excluded = set(settings.cuts.exclude_ids)
        self._wants_exposures = settings.cross_exposure is not None
        self._by_quasar: dict[int, tuple[Fingerprint, ...]] = {}
        self._by_content: dict[int, Fingerprint] = {}
        # The ID and content of each twin: a forest that has the δ of an earlier one, under another ID.
        self._twins: set[tuple[int, int]] = set()
        self._counts = Tally()

    def admit(self, forest: Fingerprint) -> bool:
        """Note a forest, and return whether to use it. Only a copy of an earlier forest is left out."""
        others = self._by_quasar.setdefault(forest.id, ())
        if forest.high == 0 or forest.id in self._excluded:
            return True  # The preparation will skip it, and count it as masked or as excluded.
        first = self._by_content.get(forest.content)
        if first is None:
            self._by_content[forest.content] = forest
        elif forest.has_range_of(first):
            if first.id == forest.id or (forest.id, forest.content) in self._twins:
                self._counts.add(findings.COPIES)
                return False
            self._twins.add((forest.id, forest.content))
            self._counts.add(findings.TWINS)
        if not any(forest.overlaps(other) for other in others):
            self._by_quasar[forest.id] = (*others, forest)
        elif not self._wants_exposures:
            self._counts.add(findings.OVERLAPS)
        return True

    def tally(self) -> Tally:
        """The counts so far, with the sizes of the masks and the excluded IDs that no forest has had."""
        tally = Tally()
        tally.absorb(self._counts)
        masks = self._masks
        tally.add(findings.OBSERVED_READ, len(masks.observed))
        tally.add(findings.REST_FRAME_READ, len(masks.rest_frame))
        tally.add(findings.ABSORBERS_READ, 0 if masks.absorbers is None else len(masks.absorbers.z))
        tally.add(findings.IDS_READ, len(self._excluded))
        unmatched = len(self._excluded.difference(self._by_quasar))
        tally.add(findings.UNMATCHED_IDS, unmatched)
        if unmatched == len(self._excluded):
            tally.add(findings.NO_ID_MATCHED, unmatched)
        return tally
