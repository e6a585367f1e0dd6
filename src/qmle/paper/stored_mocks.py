"""Mocks that wait in scratch files between iterations, with stand-ins that are quicker to estimate."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from numpy.lib.format import read_array, write_array
from scipy.linalg import lapack

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.estimator.inverse_covariance import Weights
from qmle.estimator.piece_sums import Contribution, contribution_of
from qmle.estimator.stopwatch import Stopwatch
from qmle.estimator.weighted import is_many, precision_of_squares, summed_squares
from qmle.files.atomic import atomic_path
from qmle.forest import ForestStack
from qmle.preparation.geometry import Piece
from qmle.preparation.intake import stack_equal_geometries
from qmle.records.sums import Sums
from qmle.run.accumulate import accumulate
from qmle.settings import Settings
from qmle.units import Array

# MERGED: Scratch files that carry mock spectra from one workflow job to the next.
# MERGED: After a signature line, each stack is a line of JSON with its scalars and the names of its arrays, then
# MERGED: those arrays in NumPy's .npy format. An end line closes the file. Unlike a zip archive, this can be
# MERGED: written and read a stack at a time at the speed of a copy.

_SIGNATURE = b"qmle mock batch 1\n"
_END = b"end\n"
_LONGEST_LINE = 65536


def write_batch(path: str | Path, stacks: Iterable[ForestStack]) -> None:
    """Write the stacks as they come. The file appears only once it is whole."""
    with atomic_path(Path(path)) as partial, partial.open("wb") as file:
        file.write(_SIGNATURE)
        for stack in stacks:
            arrays = {name: value for name, value in vars(stack).items() if isinstance(value, np.ndarray)}
            scalars = {name: value for name, value in vars(stack).items() if name not in arrays}
            line = json.dumps({"scalars": scalars, "arrays": list(arrays)}, default=np.generic.item)
            file.write(line.encode() + b"\n")
            for array in arrays.values():
                write_array(file, np.ascontiguousarray(array), allow_pickle=False)
        file.write(_END)


def read_batch(path: str | Path) -> Iterator[ForestStack]:
    """The stacks of a batch, one at a time. A file that was cut short fails before the first."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise QmleError(f"{path}: not a mock batch of this version; delete it and make it again")
            file.seek(-len(_END), 2)
            if file.read() != _END:
                raise ValueError("no end line")
            file.seek(len(_SIGNATURE))
            while (line := file.readline(_LONGEST_LINE)) != _END:
                header = json.loads(line)
                arrays = {name: read_array(file, allow_pickle=False) for name in header["arrays"]}
                yield ForestStack(**header["scalars"] | arrays)
    except OSError as error:
        raise QmleError(f"{path}: cannot read it: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError):
        raise QmleError(f"{path}: the batch is truncated or damaged; delete it and make it again") from None


# MERGED: Stand-ins for many spectra of one geometry, for mocks that are estimated again and again.
# MERGED: d depends on the spectra only through Σ δ δᵀ. The rows of its Cholesky factor have that same sum, and are only
# MERGED: as many as the pixels. The checks on the data still see the spectra themselves.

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


# MERGED: Mocks that wait in two files between iterations: the spectra, and their stand-ins.


def store_mocks(files: Sequence[str], stacks: Iterable[ForestStack]) -> None:
    spectra, stand_ins = map(Path, files)
    write_batch(spectra, stacks)
    write_stand_ins(stand_ins, read_batch(spectra))


def accumulate_stored(files: Sequence[str], settings: Settings, theta: Array | None) -> Sums:
    spectra, stand_ins = files
    with np.load(stand_ins) as known:

        def of_stand_ins(
            piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
        ) -> tuple[Contribution, Weights]:
            return contribution_of(condensed(piece, settings, known), settings, theta, watch)

        return accumulate(read_batch(spectra), settings, theta, contribution_of=of_stand_ins)
