"""From the exposures of a quasar to pieces on one grid, whose pairs the estimator can sum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation.as_lyspeq import without_poor_chunks
from qmle.preparation.chunks import chunk_pixels
from qmle.preparation.cuts import without_excluded_ids
from qmle.preparation.exposure_groups import ExposureGroup
from qmle.preparation.geometry import Piece
from qmle.preparation.pairing import Pairing, pair_up
from qmle.preparation.pieces import piece_of
from qmle.preparation.prepare import count_skipped, masked, masks_may_differ
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Finding, Tally
from qmle.settings import Settings
from qmle.units import C_KMS, LYA_ANGSTROM, Array, velocity

# MERGED: The one pixel grid on which the exposures of a quasar meet.

# Two pixels are the same within this share of their width, which costs under 0.05% of the power.
_SAME_WITHIN = 0.01
# Single precision moves a wavelength by up to this, in km/s. It is allowed for up to a fifth of a pixel.
_ROUNDING_KMS, _MOST_ROUNDING = 0.7, 0.2
# Along a grid that is even in λ, pixels narrow by less than this share of themselves across a forest.
_WIDTH_DRIFT = 0.25


@dataclass(frozen=True, eq=False)
class CommonGrid:
    v: Array
    """Every pixel that some exposure has, in km/s, increasing."""
    places: list[Array]
    """For each exposure, the indices of its pixels in `v`."""

    @classmethod
    def of(cls, grids: Sequence[Array]) -> "CommonGrid":
        """`grids` are increasing velocities."""
        pixel = min(np.diff(grid).min() for grid in grids)
        tolerance = np.clip(_ROUNDING_KMS, _SAME_WITHIN * pixel, _MOST_ROUNDING * pixel)
        every = np.sort(np.concatenate(grids))
        v = every[np.r_[True, np.diff(every) > tolerance]]
        return cls(v, [np.searchsorted(v, grid, "right") - 1 for grid in grids])

    def lines_up(self) -> bool:
        """Whether no exposure's pixels lie between those of another. Masked ones must be among them."""
        widths = [np.diff(self.v[place]).min() for place in self.places]
        return bool(np.diff(self.v).min() > (1 - _WIDTH_DRIFT) * max(widths))


# MERGED: Cutting the exposures of a quasar into chunks that match.


@dataclass(frozen=True, eq=False)
class MaskedExposure:
    """An exposure that passed the cuts."""

    stack: ForestStack
    """On its full grid."""
    good: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedPieces:
    """One chunk of some quasars: a piece for each exposure, and the grid on which they meet."""

    pieces: list[Piece]
    exposures: list[ForestStack]
    """The exposure that each piece is part of."""
    grid: CommonGrid
    partners: Array
    """Marks the pairs, shape (pieces, pieces). Every piece has a partner."""


def paired_chunks(
    exposures: list[MaskedExposure], partners: Array, settings: Settings
) -> Iterator[PairedPieces]:
    """`partners` marks the pairs. Exposures that cannot be paired pixel by pixel are refused."""
    grid = CommonGrid.of([velocity(each.stack.wavelength) for each in exposures])
    _check_alike([each.stack for each in exposures], grid)
    for pixels in _chunk_pixels(exposures, grid, settings):
        pieces = [_piece(each.stack, own, settings) for each, own in zip(exposures, pixels, strict=True)]
        present = np.array([piece is not None for piece in pieces])
        has_partner = present & (partners & present).any(axis=1)
        kept = {n: piece for n, piece in enumerate(pieces) if piece is not None and has_partner[n]}
        if kept:
            yield PairedPieces(
                pieces=list(kept.values()),
                exposures=[exposures[n].stack for n in kept],
                grid=CommonGrid.of([piece.geometry.v for piece in kept.values()]),
                partners=partners[np.ix_(has_partner, has_partner)],
            )


def _piece(stack: ForestStack, pixels: Array, settings: Settings) -> Piece | None:
    """None where the exposure does not reach the chunk, or can give it nothing."""
    if len(pixels) == 0:
        return None
    piece = piece_of(stack, pixels, settings)
    return piece if piece.geometry.bands else None


def _chunk_pixels(exposures: list[MaskedExposure], grid: CommonGrid, settings: Settings) -> list[list[Array]]:
    """For each chunk, each exposure's good pixels in it.

    The cuts lie on the common grid. A chunk that would leave an exposure with under `min_pixels` joins its
    neighbour, so that no pixel is lost.
    """
    own_good = [np.flatnonzero(each.good) for each in exposures]
    on_grid = [places[good] for places, good in zip(grid.places, own_good, strict=True)]
    good_anywhere = np.bincount(np.concatenate(on_grid), minlength=len(grid.v)) > 0
    wavelength = LYA_ANGSTROM * np.exp(grid.v / C_KMS)
    starts = [chunk[0] for chunk in chunk_pixels(wavelength, good_anywhere, settings)[1:]]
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


# MERGED: From the exposures of a quasar to pieces whose pairs the estimator can sum. Nothing goes uncounted.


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


def prepare_quasars(quasars: ExposureGroup, settings: Settings, tally: Tally) -> Iterator[PairedQuasars]:
    """Mask, cut, pair and chunk. Exposures that are left out are counted in `tally.skipped`."""
    given = len(quasars)
    quasars = ExposureGroup(
        [without_excluded_ids(stack, settings.cuts, tally) for stack in quasars.exposures]
    )
    tally.add(findings.QUASARS_LOST_TO[findings.EXCLUDED], given - len(quasars))
    if not len(quasars):
        return
    one_mask = len(quasars) == 1 or not any(masks_may_differ(s, settings) for s in quasars.exposures)
    for alike in [quasars] if one_mask else quasars.one_by_one():
        paired = _paired(alike, settings, tally)
        if paired is not None:
            yield paired


def count_used(quasars: PairedQuasars, tally: Tally) -> None:
    tally.add(findings.EXPOSURES_USED, len(quasars.ids) * len(quasars.exposures))
    tally.add(findings.PAIRS_USED, len(quasars.ids) * quasars.pairs)


def count_lost(exposures: list[ForestStack], reason: Finding, tally: Tally) -> None:
    """Count quasars that had pairs, but cannot be used."""
    quasars = len(exposures[0])
    tally.add(reason, quasars * len(exposures))
    tally.add(findings.QUASARS_LOST_TO[reason], quasars)


def _paired(quasars: ExposureGroup, settings: Settings, tally: Tally) -> PairedQuasars | None:
    assert settings.cross_exposure is not None
    exposures = list(_usable(quasars, settings, tally))
    if not exposures:
        tally.add(findings.NO_USABLE_EXPOSURE, len(quasars))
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
            count_lost(had_partners, findings.NO_COMMON_CHUNK, tally)
        return None
    paired = PairedQuasars(chunks)
    if len(paired.exposures) < len(had_partners):
        tally.add(findings.NO_COMMON_CHUNK, (len(had_partners) - len(paired.exposures)) * len(quasars))
    return paired


def _usable(quasars: ExposureGroup, settings: Settings, tally: Tally) -> Iterator[MaskedExposure]:
    for stack in quasars.exposures:
        try:
            on_grid, good = masked(stack, settings, tally)
            yield MaskedExposure(on_grid, without_poor_chunks(on_grid, good, settings, tally))
        except Unusable as unusable:
            count_skipped(stack, unusable.reason, tally)


def _count_unpaired(pairing: Pairing, quasars: ExposureGroup, tally: Tally) -> None:
    for reason in pairing.lone.values():
        tally.add(reason.exposures, len(quasars))
    for reason, pairs in pairing.refused.items():
        tally.add(reason.pairs, pairs * len(quasars))
    unknown_pairs = pairing.refused.get(findings.UNKNOWN_EXPOSURE, 0)
    tally.add(findings.UNKNOWN_PAIRS, unknown_pairs * len(quasars), quasars.exposures[0].source)
    if not pairing.partners.any():
        last_reason = [findings.ALONE, *pairing.refused][-1]
        tally.add(last_reason.quasars, len(quasars))


def _doubt_repeats(exposures: list[MaskedExposure], partners: Array, tally: Tally) -> None:
    """Look at the first quasar alone: a fault of the files shows in all of them."""
    values = [each.stack.deltas[0, each.good].astype(np.float32) for each in exposures]
    for first, second in np.argwhere(np.triu(partners)):
        if values[first].any() and np.array_equal(values[first], values[second]):
            stack = exposures[second].stack
            tally.add(findings.REPEATED_EXPOSURES, len(stack), stack.source)


def _linked(partners: Array) -> Iterator[Array]:
    """The sets of exposures that pairs link, such as those of one arm. Each has a grid of its own."""
    count, labels = connected_components(partners, directed=False)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(members) > 1:
            yield members
