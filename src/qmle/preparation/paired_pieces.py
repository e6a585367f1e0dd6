"""From the exposures of a quasar to pieces on one grid, whose pairs the cross-exposure estimator sums.

Each exposure is masked and cut on its own, as a coadd is. Then `pairing` chooses the pairs, and the paired
exposures are cut into chunks at the same wavelengths. Whatever is dropped on the way is counted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation import as_lyspeq
from qmle.preparation.chunks import common_cuts
from qmle.preparation.cuts import without_excluded_ids
from qmle.preparation.exposure_groups import ExposureGroup
from qmle.preparation.geometry import Piece
from qmle.preparation.pairing import Pairing, pair_up
from qmle.preparation.pieces import piece_of
from qmle.preparation.prepare import count_skipped, mask_and_cut, masks_may_differ
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Finding, Tally
from qmle.settings import Settings
from qmle.units import Array, velocity, wavelength_at

# Two pixels count as the same if they lie within this share of their width. That costs under 0.05% of P.
_SAME_PIXEL_SHARE = 0.01
# Single precision moves a wavelength by up to this much. Pixels may differ by it and still be the same,
# but never by more than this share of their width.
_ROUNDING_KMS = 0.7
_MOST_ROUNDING_SHARE = 0.2
# Along a grid that is even in λ, pixels narrow by less than this share of themselves across a forest.
_WIDTH_DRIFT = 0.25


@dataclass(frozen=True, eq=False)
class CommonGrid:
    """The one pixel grid on which the exposures of a quasar meet."""

    v: Array
    """The velocity of every pixel that some exposure has, in km/s, increasing."""
    places: list[Array]
    """For each exposure, the indices of its pixels in `v`."""

    @classmethod
    def of(cls, grids: Sequence[Array]) -> Self:
        """The union of the exposures' `grids`, each of which holds increasing velocities."""
        pixel = min(np.diff(grid).min() for grid in grids)
        tolerance = np.clip(_ROUNDING_KMS, _SAME_PIXEL_SHARE * pixel, _MOST_ROUNDING_SHARE * pixel)
        every_pixel = np.sort(np.concatenate(grids))
        is_new = np.r_[True, np.diff(every_pixel) > tolerance]
        v = every_pixel[is_new]
        return cls(v, [np.searchsorted(v, grid, "right") - 1 for grid in grids])

    def lines_up(self) -> bool:
        """Whether no exposure's pixels lie between those of another. The grids must include masked pixels."""
        widths = [np.diff(self.v[places]).min() for places in self.places]
        return bool(np.diff(self.v).min() > (1 - _WIDTH_DRIFT) * max(widths))


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedPieces:
    """One chunk of an exposure group: a piece for each exposure, and the grid on which they meet."""

    pieces: list[Piece]
    exposures: list[ForestStack]
    """The exposure that each piece is part of."""
    grid: CommonGrid
    partners: Array
    """True where two pieces make a pair, shape (pieces, pieces). Every piece has a partner."""


@dataclass(frozen=True, eq=False)
class PairedGroup:
    """An exposure group that is ready for the estimator: masked, paired, and cut into chunks."""

    chunks: list[PairedPieces]

    @property
    def exposures(self) -> list[ForestStack]:
        """The exposures that take part in at least one chunk."""
        return list(dict.fromkeys(stack for chunk in self.chunks for stack in chunk.exposures))

    @property
    def pairs(self) -> int:
        """The number of pairs of exposures per quasar. A pair that meets in several chunks counts once."""
        found = {
            (chunk.exposures[first], chunk.exposures[second])
            for chunk in self.chunks
            for first, second in np.argwhere(np.triu(chunk.partners))
        }
        return len(found)

    @property
    def ids(self) -> Array:
        return self.exposures[0].ids


@dataclass(frozen=True, eq=False)
class _MaskedExposure:
    """An exposure that passed the cuts, on its full grid, with the mask of its good pixels."""

    stack: ForestStack
    good: Array


def prepare_exposure_group(group: ExposureGroup, settings: Settings, tally: Tally) -> Iterator[PairedGroup]:
    """Mask, cut, pair and chunk the exposures of a group. What is left out is counted in `tally`.

    The group stays whole, unless its quasars could lose different pixels: then they come one by one.
    """
    given = len(group)
    group = ExposureGroup([without_excluded_ids(stack, settings.cuts, tally) for stack in group.exposures])
    tally.add(findings.QUASARS_LOST_TO[findings.EXCLUDED], given - len(group))
    if len(group) == 0:
        return
    must_part = len(group) > 1 and any(masks_may_differ(stack, settings) for stack in group.exposures)
    parts = group.one_by_one() if must_part else [group]
    for part in parts:
        paired = _paired(part, settings, tally)
        if paired is not None:
            yield paired


def count_used(paired: PairedGroup, tally: Tally) -> None:
    """Count the exposures and the pairs of a group that entered the estimate."""
    quasars = len(paired.ids)
    tally.add(findings.EXPOSURES_USED, quasars * len(paired.exposures))
    tally.add(findings.PAIRS_USED, quasars * paired.pairs)


def count_lost(exposures: list[ForestStack], reason: Finding, tally: Tally) -> None:
    """Count the exposures and the quasars of a group that had pairs, but cannot be used for `reason`."""
    quasars = len(exposures[0])
    tally.add(reason, quasars * len(exposures))
    tally.add(findings.QUASARS_LOST_TO[reason], quasars)


def _paired(group: ExposureGroup, settings: Settings, tally: Tally) -> PairedGroup | None:
    """Prepare a group whose quasars all lose the same pixels. Returns None if no pair is left."""
    assert settings.cross_exposure is not None
    exposures = list(_usable_exposures(group, settings, tally))
    if not exposures:
        tally.add(findings.NO_USABLE_EXPOSURE, len(group))
        return None
    ranges = np.array([each.stack.wavelength[each.good][[0, -1]] for each in exposures])
    pairing = pair_up([each.stack for each in exposures], ranges, settings.cross_exposure)
    _count_unpaired(pairing, group, tally)
    _count_repeats(exposures, pairing.partners, tally)

    chunks: list[PairedPieces] = []
    for members in _linked_sets(pairing.partners):
        partners = pairing.partners[np.ix_(members, members)]
        chunks += _paired_chunks([exposures[index] for index in members], partners, settings)
    had_partners = [each.stack for index, each in enumerate(exposures) if index not in pairing.lone]
    if not chunks:
        if had_partners:
            count_lost(had_partners, findings.NO_COMMON_CHUNK, tally)
        return None
    paired = PairedGroup(chunks)
    in_no_chunk = len(had_partners) - len(paired.exposures)
    tally.add(findings.NO_COMMON_CHUNK, in_no_chunk * len(group))
    return paired


def _usable_exposures(group: ExposureGroup, settings: Settings, tally: Tally) -> Iterator[_MaskedExposure]:
    for stack in group.exposures:
        try:
            on_grid, good = mask_and_cut(stack, settings, tally)
            yield _MaskedExposure(on_grid, as_lyspeq.without_poor_chunks(on_grid, good, settings, tally))
        except Unusable as unusable:
            count_skipped(stack, unusable.reason, tally)


def _count_unpaired(pairing: Pairing, group: ExposureGroup, tally: Tally) -> None:
    """Count the exposures without a partner, the refused pairs, and the quasars without any pair."""
    quasars = len(group)
    for fault in pairing.lone.values():
        tally.add(fault.exposures, quasars)
    for fault, pairs in pairing.refused.items():
        tally.add(fault.pairs, pairs * quasars)
    unknown_pairs = pairing.refused.get(findings.UNKNOWN_EXPOSURE, 0)
    tally.add(findings.UNKNOWN_PAIRS, unknown_pairs * quasars, group.exposures[0].source)
    if not pairing.partners.any():
        last_fault = next(reversed(pairing.refused), findings.ALONE)
        tally.add(last_fault.quasars, quasars)


def _count_repeats(exposures: list[_MaskedExposure], partners: Array, tally: Tally) -> None:
    """Warn of pairs with the very same δ. The first quasar is enough: a fault of the files shows in all."""
    values = [each.stack.deltas[0, each.good].astype(np.float32) for each in exposures]
    for first, second in np.argwhere(np.triu(partners)):
        if values[first].any() and np.array_equal(values[first], values[second]):
            stack = exposures[second].stack
            tally.add(findings.REPEATED_EXPOSURES, len(stack), stack.source)


def _linked_sets(partners: Array) -> Iterator[Array]:
    """The sets of exposures that pairs link, such as those of one arm. Each has a grid of its own."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and few runs need it.

    count, labels = connected_components(partners, directed=False)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(members) > 1:
            yield members


def _paired_chunks(
    exposures: list[_MaskedExposure], partners: Array, settings: Settings
) -> Iterator[PairedPieces]:
    """The chunks of one linked set of exposures, each with only those pieces that have a partner in it."""
    grid = CommonGrid.of([velocity(each.stack.wavelength) for each in exposures])
    _check_alike([each.stack for each in exposures], grid)
    for chunk in _pixels_by_chunk(exposures, grid, settings):
        pieces = [_piece(each.stack, pixels, settings) for each, pixels in zip(exposures, chunk, strict=True)]
        present = np.array([piece is not None for piece in pieces])
        has_partner = present & (partners & present).any(axis=1)
        kept = {
            index: piece for index, piece in enumerate(pieces) if piece is not None and has_partner[index]
        }
        if kept:
            yield PairedPieces(
                pieces=list(kept.values()),
                exposures=[exposures[index].stack for index in kept],
                grid=CommonGrid.of([piece.geometry.v for piece in kept.values()]),
                partners=partners[np.ix_(has_partner, has_partner)],
            )


def _pixels_by_chunk(
    exposures: list[_MaskedExposure], grid: CommonGrid, settings: Settings
) -> list[list[Array]]:
    """For each chunk, each exposure's good pixels in it, as indices into that exposure's own grid."""
    own_good = [np.flatnonzero(each.good) for each in exposures]
    on_grid = [places[good] for places, good in zip(grid.places, own_good, strict=True)]
    cuts = common_cuts(wavelength_at(grid.v), on_grid, settings)
    by_exposure = [
        np.split(good, places.searchsorted(cuts)) for good, places in zip(own_good, on_grid, strict=True)
    ]
    return [list(chunk) for chunk in zip(*by_exposure, strict=True)]


def _piece(stack: ForestStack, pixels: Array, settings: Settings) -> Piece | None:
    """An exposure's piece of a chunk, or None if it has no pixel there or contributes to no k band."""
    if len(pixels) == 0:
        return None
    piece = piece_of(stack, pixels, settings)
    return piece if piece.geometry.bands else None


def _check_alike(stacks: list[ForestStack], grid: CommonGrid) -> None:
    """Refuse exposures that do not share one pixel grid and one kind of resolution, as pairs must."""
    first = stacks[0]
    if not grid.lines_up():
        other = stacks[_first_misaligned(grid)]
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


def _first_misaligned(grid: CommonGrid) -> int:
    """The index of the first exposure that does not line up with exposure 0, or of the last if all do."""
    own_grids = [grid.v[places] for places in grid.places]
    for index, own in enumerate(own_grids):
        if not CommonGrid.of([own_grids[0], own]).lines_up():
            return index
    return len(own_grids) - 1
