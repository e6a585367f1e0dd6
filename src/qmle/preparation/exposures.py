"""From the exposures of a quasar to pieces whose pairs the estimator can sum. Nothing goes uncounted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.pair_reasons import ALONE, NO_PAIR, NO_PARTNER
from qmle.preparation import cuts
from qmle.preparation.common_grid import CommonGrid
from qmle.preparation.geometry import Piece
from qmle.preparation.pairing import Pairing, differing_cards, pair_up
from qmle.preparation.pieces import piece_of
from qmle.preparation.prepare import count_skipped, masked, masks_may_differ
from qmle.preparation.quasars import Quasars
from qmle.preparation.unusable import Unusable
from qmle.settings import Settings
from qmle.sums import Tally
from qmle.units import C_KMS, LYA_ANGSTROM, Array, velocity

_REPEATS = (
    "pairs of exposures with the very same δ. They share their noise, which then stays in P. They are "
    "probably copies of a coadd under several EXPIDs: give the single exposures instead"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedPieces:
    """One chunk of some quasars: a piece for each exposure, and the grid on which they meet."""

    pieces: list[Piece]
    exposures: list[ForestStack]
    """The exposure that each piece is part of."""
    grid: CommonGrid
    partners: Array
    """Marks the pairs, shape (pieces, pieces). Every piece has a partner."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedQuasars:
    """Quasars that share everything but δ, ready for the estimator."""

    chunks: list[PairedPieces]
    exposures: list[ForestStack]
    """Those that have a partner."""
    pairs: int

    @property
    def ids(self) -> Array:
        return self.exposures[0].ids

    @property
    def most_blinded(self) -> ForestStack:
        """The exposure whose blinding the result must carry."""
        return max(self.exposures, key=lambda stack: (stack.blinded, stack.blinding))


@dataclass(frozen=True, eq=False)
class _Exposure:
    stack: ForestStack
    """On its full grid."""
    good: Array


def prepare_quasars(quasars: Quasars, settings: Settings, tally: Tally) -> Iterator[PairedQuasars]:
    """Mask, cut, pair and chunk. Exposures that are left out are counted in `tally.skipped`."""
    assert settings.cross_exposure is not None
    differing_cards(quasars.exposures, settings.cross_exposure)  # A missing card is refused before any cut.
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
    _count_unpaired(pairing, len(quasars), tally)
    used = [each.stack for n, each in enumerate(exposures) if n not in pairing.lone]
    if not used:
        return None

    _doubt_repeats(exposures, pairing.partners, tally)
    chunks = []
    for members in _linked(pairing.partners):
        partners = pairing.partners[np.ix_(members, members)]
        chunks += _chunks([exposures[n] for n in members], partners, settings)
    if not chunks:
        count_lost(used, "every k band is above nyquist_fraction", tally)
        return None
    return PairedQuasars(chunks=chunks, exposures=used, pairs=int(pairing.partners.sum()) // 2)


def _usable(quasars: Quasars, settings: Settings, tally: Tally) -> Iterator[_Exposure]:
    for stack in quasars.exposures:
        try:
            yield _Exposure(*masked(stack, settings, tally))
        except Unusable as reason:
            count_skipped(stack, str(reason), tally)


def _count_unpaired(pairing: Pairing, quasars: int, tally: Tally) -> None:
    for reason in pairing.lone.values():
        tally.skipped[f"{NO_PARTNER}: {reason}"] += quasars
    for reason, pairs in pairing.refused.items():
        tally.notes[f"pairs left out: {reason}"] += pairs * quasars
    if not pairing.partners.any():
        last_reason = [ALONE, *pairing.refused][-1]
        tally.notes[f"{NO_PAIR}: {last_reason}"] += quasars


def _doubt_repeats(exposures: list[_Exposure], partners: Array, tally: Tally) -> None:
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


def _chunks(exposures: list[_Exposure], partners: Array, settings: Settings) -> Iterator[PairedPieces]:
    grid = CommonGrid.of([velocity(each.stack.wavelength) for each in exposures])
    _check_alike([each.stack for each in exposures], grid)
    for pixels in _chunk_pixels(exposures, grid, settings):
        made = {
            n: piece_of(each.stack, own, settings)
            for n, (each, own) in enumerate(zip(exposures, pixels, strict=True))
            if len(own)
        }
        present = [n for n, piece in made.items() if piece.geometry.bands]
        kept = [n for n in present if partners[n, present].any()]
        if kept:
            pieces = [made[n] for n in kept]
            common = CommonGrid.of([piece.geometry.v for piece in pieces])
            stacks = [exposures[n].stack for n in kept]
            yield PairedPieces(
                pieces=pieces, exposures=stacks, grid=common, partners=partners[np.ix_(kept, kept)]
            )


def _chunk_pixels(exposures: list[_Exposure], grid: CommonGrid, settings: Settings) -> list[list[Array]]:
    """For each chunk, each exposure's good pixels in it.

    The cuts lie on the common grid. A chunk that would leave an exposure with under `min_pixels` joins its
    neighbour, so that no pixel is lost.
    """
    own_good = [np.flatnonzero(each.good) for each in exposures]
    on_grid = [places[good] for places, good in zip(grid.places, own_good, strict=True)]
    good_anywhere = np.bincount(np.concatenate(on_grid), minlength=len(grid.v)) > 0
    wavelength = LYA_ANGSTROM * np.exp(grid.v / C_KMS)
    starts = [chunk[0] for chunk in cuts.chunk_pixels(wavelength, good_anywhere, settings)[1:]]
    for places in on_grid:
        starts = _without_short_chunks(starts, places, settings.min_pixels)
    parts = [
        np.split(good, places.searchsorted(starts)) for good, places in zip(own_good, on_grid, strict=True)
    ]
    return [list(chunk) for chunk in zip(*parts, strict=True)]


def _without_short_chunks(starts: list[int], pixels: Array, least: int) -> list[int]:
    """Those of the cuts `starts` that leave none or at least `least` of the `pixels` in every chunk."""
    kept, done = [], 0
    for start, before in zip(starts, pixels.searchsorted(starts).tolist(), strict=True):
        in_chunk, after = before - done, len(pixels) - before
        if not (0 < in_chunk < least or 0 < after < least):
            kept.append(start)
            done = before
    return kept


def _check_alike(stacks: list[ForestStack], grid: CommonGrid) -> None:
    """Pairs need one pixel grid, and one kind of resolution."""
    first = stacks[0]
    if not grid.lines_up():
        own_grids = [grid.v[places] for places in grid.places]
        apart = (n for n, own in enumerate(own_grids) if not CommonGrid.of([own_grids[0], own]).lines_up())
        other = stacks[next(apart, -1)]
        raise QmleError(
            f"{other.source}: the wavelength grid of exposure {other.exposure} does not line up with that of "
            f"exposure {first.exposure} of the same quasar ({first.source}). `cross_exposure` needs them on "
            "one grid: resample the exposures onto it, or leave the quasar out with `cuts.exclude_ids`"
        )
    for other in stacks:
        if (other.resolution_matrix is None) != (first.resolution_matrix is None):
            raise QmleError(
                f"{other.source}: of this exposure and another of the same quasar ({first.source}), only one "
                "has a resolution matrix. Set `resolution: header`, or leave one of them out"
            )
