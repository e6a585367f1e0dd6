"""Stand-ins for many spectra of one geometry, for mocks that are estimated again and again.

d depends on the spectra only through Σ δ δᵀ. The rows of its Cholesky factor have that same sum, and are only
as many as the pixels. The checks on the data still see the spectra themselves.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from scipy.linalg import lapack

from qmle.digest import digest
from qmle.estimator.weighted import is_many, precision_of_squares, summed_squares
from qmle.forest import ForestStack
from qmle.io.atomic import atomic_path
from qmle.preparation.geometry import Piece
from qmle.preparation.stacking import stack_equal_geometries
from qmle.settings import Settings
from qmle.units import Array

StandIns = Mapping[str, Array]


def condensed(piece: Piece, settings: Settings, known: StandIns) -> Piece:
    """The piece with its stand-ins, if they are known and will do. A piece that lost pixels has none."""
    if not _can_condense(piece, settings):
        return piece
    return replace(piece, deltas=known.get(_name(piece.ids, piece.deltas), piece.deltas))


def remember(piece: Piece, settings: Settings, known: dict[str, Array]) -> None:
    """Add the piece's stand-ins, unless they are there."""
    if _can_condense(piece, settings) and (name := _name(piece.ids, piece.deltas)) not in known:
        precision = precision_of_squares(piece.deltas, piece.geometry, settings.accuracy)
        known |= _factored(name, summed_squares(piece.deltas, precision))


def write_stand_ins(path: Path, stacks: Iterable[ForestStack]) -> None:
    """In double precision, so that they serve any settings. `numpy.load` gives them as `StandIns`."""
    with atomic_path(path) as partial, ZipFile(partial, "w") as archive:
        for stack in filter(lambda stack: is_many(stack.deltas), stack_equal_geometries(stacks)):
            factors = _factored(_name(stack.ids, stack.deltas), summed_squares(stack.deltas, float))
            for name, rows in factors.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, rows)


def _can_condense(piece: Piece, settings: Settings) -> bool:
    return is_many(piece.deltas) and not settings.needs_each_d


def _name(ids: Array, deltas: Array) -> str:
    return digest(ids, deltas[0], deltas[-1])


def _factored(name: str, upper: Array) -> dict[str, Array]:
    """Empty where a pixel is zero in every spectrum."""
    factor, failed = lapack.dpotrf(upper.T, lower=1, overwrite_a=1)
    return {} if failed else {name: factor.T}
