"""Cutting the exposures of a quasar into chunks that match."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation import cuts
from qmle.preparation.exposures.common_grid import CommonGrid
from qmle.preparation.geometry import Piece
from qmle.preparation.pieces import piece_of
from qmle.settings import Settings
from qmle.units import C_KMS, LYA_ANGSTROM, Array, velocity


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
