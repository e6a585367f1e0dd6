"""From the exposures of a quasar to pieces whose pairs the estimator can sum. Nothing goes uncounted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from qmle.forest import ForestStack
from qmle.preparation import cuts
from qmle.preparation.exposures.chunks import MaskedExposure, PairedPieces, paired_chunks
from qmle.preparation.exposures.pairing import Pairing, pair_up
from qmle.preparation.exposures.quasars import Quasars
from qmle.preparation.lyspeq_chunks import without_poor_chunks
from qmle.preparation.prepare import count_skipped, masked, masks_may_differ
from qmle.preparation.unusable import Unusable
from qmle.records.pair_reasons import ALONE, NO_PAIR, NO_PARTNER, UNKNOWN, UNKNOWN_CURE
from qmle.records.sums import Tally
from qmle.settings import Settings
from qmle.units import Array

_UNKNOWN_PAIRS = f"pairs of exposures left out because {UNKNOWN}. {UNKNOWN_CURE}"
_NO_CHUNK = "no k band below nyquist_fraction, or no chunk in common with a partner"
_REPEATS = (
    "pairs of exposures with the very same δ. They share their noise, which then stays in P. They are "
    "probably copies of a coadd under several EXPIDs: give the single exposures instead"
)


@dataclass(frozen=True, eq=False)
class PairedQuasars:
    """Quasars that share everything but δ, ready for the estimator."""

    chunks: list[PairedPieces]

    @property
    def exposures(self) -> list[ForestStack]:
        """Those that take part in some chunk."""
        return list(dict.fromkeys(stack for chunk in self.chunks for stack in chunk.exposures))

    @property
    def pairs(self) -> int:
        found = {
            (chunk.exposures[first], chunk.exposures[second])
            for chunk in self.chunks
            for first, second in np.argwhere(np.triu(chunk.partners))
        }
        return len(found)

    @property
    def ids(self) -> Array:
        return self.exposures[0].ids

    @property
    def most_blinded(self) -> ForestStack:
        """The exposure whose blinding the result must carry."""
        return max(self.exposures, key=lambda stack: (stack.blinded, stack.blinding))


def prepare_quasars(quasars: Quasars, settings: Settings, tally: Tally) -> Iterator[PairedQuasars]:
    """Mask, cut, pair and chunk. Exposures that are left out are counted in `tally.skipped`."""
    given = len(quasars)
    quasars = Quasars([cuts.without_excluded_ids(stack, settings.cuts, tally) for stack in quasars.exposures])
    if len(quasars) < given:
        tally.notes[f"{NO_PAIR}: listed in cuts.exclude_ids"] += given - len(quasars)
    if not len(quasars):
        return
    one_mask = len(quasars) == 1 or not any(masks_may_differ(s, settings) for s in quasars.exposures)
    for alike in [quasars] if one_mask else quasars.one_by_one():
        paired = _paired(alike, settings, tally)
        if paired is not None:
            yield paired


def count_used(quasars: PairedQuasars, tally: Tally) -> None:
    tally.notes["exposures used"] += len(quasars.ids) * len(quasars.exposures)
    tally.notes["pairs of exposures used"] += len(quasars.ids) * quasars.pairs


def count_lost(exposures: list[ForestStack], reason: str, tally: Tally) -> None:
    """Count quasars that had pairs, but cannot be used."""
    quasars = len(exposures[0])
    tally.skipped[reason] += quasars * len(exposures)
    tally.notes[f"{NO_PAIR}: {reason}"] += quasars


def _paired(quasars: Quasars, settings: Settings, tally: Tally) -> PairedQuasars | None:
    assert settings.cross_exposure is not None
    exposures = list(_usable(quasars, settings, tally))
    if not exposures:
        tally.notes[f"{NO_PAIR}: no usable exposure"] += len(quasars)
        return None
    ranges = np.array([each.stack.wavelength[each.good][[0, -1]] for each in exposures])
    pairing = pair_up([each.stack for each in exposures], ranges, settings.cross_exposure)
    _count_unpaired(pairing, quasars, tally)
    _doubt_repeats(exposures, pairing.partners, tally)

    chunks: list[PairedPieces] = []
    for members in _linked(pairing.partners):
        partners = pairing.partners[np.ix_(members, members)]
        chunks += paired_chunks([exposures[n] for n in members], partners, settings)
    had_partners = [each.stack for n, each in enumerate(exposures) if n not in pairing.lone]
    if not chunks:
        if had_partners:
            count_lost(had_partners, _NO_CHUNK, tally)
        return None
    paired = PairedQuasars(chunks)
    if len(paired.exposures) < len(had_partners):
        tally.skipped[_NO_CHUNK] += (len(had_partners) - len(paired.exposures)) * len(quasars)
    return paired


def _usable(quasars: Quasars, settings: Settings, tally: Tally) -> Iterator[MaskedExposure]:
    for stack in quasars.exposures:
        try:
            on_grid, good = masked(stack, settings, tally)
            yield MaskedExposure(on_grid, without_poor_chunks(on_grid, good, settings, tally))
        except Unusable as reason:
            count_skipped(stack, str(reason), tally)


def _count_unpaired(pairing: Pairing, quasars: Quasars, tally: Tally) -> None:
    for reason in pairing.lone.values():
        tally.skipped[f"{NO_PARTNER}: {reason}"] += len(quasars)
    for reason, pairs in pairing.refused.items():
        tally.notes[f"pairs left out: {reason}"] += pairs * len(quasars)
    tally.doubt(_UNKNOWN_PAIRS, pairing.refused.get(UNKNOWN, 0) * len(quasars), quasars.exposures[0].source)
    if not pairing.partners.any():
        last_reason = [ALONE, *pairing.refused][-1]
        tally.notes[f"{NO_PAIR}: {last_reason}"] += len(quasars)


def _doubt_repeats(exposures: list[MaskedExposure], partners: Array, tally: Tally) -> None:
    """Look at the first quasar alone: a fault of the files shows in all of them."""
    values = [each.stack.deltas[0, each.good].astype(np.float32) for each in exposures]
    for first, second in np.argwhere(np.triu(partners)):
        if values[first].any() and np.array_equal(values[first], values[second]):
            stack = exposures[second].stack
            tally.doubt(_REPEATS, len(stack), stack.source)


def _linked(partners: Array) -> Iterator[Array]:
    """The sets of exposures that pairs link, such as those of one arm. Each has a grid of its own."""
    count, labels = connected_components(partners, directed=False)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(members) > 1:
            yield members
