"""Which forests a survey holds: copies, tables of one quasar that overlap, and IDs that match nothing.

No batch can tell these from its own forests, so the census is taken before the batches are cut.
"""

from dataclasses import dataclass
from math import isclose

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
    """Enough to know a forest again. All fields are plain numbers, so that they can be stored."""

    id: int
    low: float
    high: float
    """The range of its unmasked wavelengths in Å. Both are zero if it has none."""
    content: int
    """A signed 64-bit digest of δ, which rounding and the order of the rows do not change."""

    @classmethod
    def of(cls, stack: ForestStack) -> "Fingerprint":
        """Of the stack's first forest."""
        wavelength, delta = used_pixels(stack.wavelength, stack.deltas[0], stack.ivar)
        if len(delta) == 0:
            return cls(int(stack.ids[0]), 0.0, 0.0, 0)
        content = content_digest(delta, stack.exposure)
        return cls(int(stack.ids[0]), float(wavelength[0]), float(wavelength[-1]), content)

    def has_range_of(self, other: "Fingerprint") -> bool:
        return isclose(self.low, other.low, rel_tol=_ROUNDING) and isclose(
            self.high, other.high, rel_tol=_ROUNDING
        )

    def overlaps(self, other: "Fingerprint") -> bool:
        shared = min(self.high, other.high) - max(self.low, other.low)
        shorter = min(self.high - self.low, other.high - other.low)
        return shared > _MOST_SHARED * shorter


class Census:
    """Takes every fingerprint of a survey, in order."""

    def __init__(self, settings: Settings) -> None:
        self._excluded = set(settings.cuts.exclude_ids)
        self._wants_exposures = settings.cross_exposure is not None
        self._by_quasar: dict[int, tuple[Fingerprint, ...]] = {}
        self._by_content: dict[int, Fingerprint] = {}
        self._twins: set[tuple[int, int]] = set()
        self._counts = Tally()

    def admit(self, forest: Fingerprint) -> bool:
        """False for a copy of an earlier forest, which must be left out."""
        others = self._by_quasar.setdefault(forest.id, ())
        if forest.high == 0 or forest.id in self._excluded:
            return True  # It will be skipped for its own reason.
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
        tally = self._counts + Tally()
        unmatched = len(self._excluded.difference(self._by_quasar))
        tally.add(findings.UNMATCHED_IDS, unmatched)
        if unmatched == len(self._excluded):
            tally.add(findings.NO_ID_MATCHED, unmatched)
        return tally
