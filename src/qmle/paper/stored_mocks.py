"""Mocks that wait in scratch files between iterations, with stand-ins that are quicker to estimate.

A batch has two files. The first holds the spectra. After a signature line, each stack is a line of JSON with
its scalars and the names of its arrays, then those arrays in NumPy's .npy format. An end line closes the
file. Unlike a zip archive, this can be written and read a stack at a time at the speed of a copy.

The second holds the stand-ins. For many spectra of one geometry, the estimator's d depends on the spectra
only through Σ δ δᵀ. The rows of its Cholesky factor have that same sum and are only as many as the pixels, so
they can stand in for the spectra. The checks on the data still see the spectra themselves.
"""

import json
import os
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

_SIGNATURE = b"qmle mock batch 1\n"
_END = b"end\n"
_LONGEST_LINE = 65536

_StandIns = Mapping[str, Array]
"""The stand-ins of each stack, shape (pixels, pixels), under the key that `_stack_key` gives it."""


def store_mocks(files: Sequence[str], stacks: Iterable[ForestStack]) -> None:
    """Write a batch of mocks to its two `files`: that of the spectra, and that of their stand-ins."""
    spectra, stand_ins = map(Path, files)
    write_batch(spectra, stacks)
    _write_stand_ins(stand_ins, read_batch(spectra))


def accumulate_stored(files: Sequence[str], settings: Settings, theta: Array | None) -> Sums:
    """The sums over the batch that `store_mocks` wrote to these files, with stand-ins where they serve."""
    spectra, stand_ins = files
    with np.load(stand_ins) as known:

        def contribution_of_stand_ins(
            piece: Piece, settings: Settings, theta: Array | None, watch: Stopwatch
        ) -> tuple[Contribution, Weights]:
            return contribution_of(with_stand_ins(piece, settings, known), settings, theta, watch)

        return accumulate(read_batch(spectra), settings, theta, contribution_of=contribution_of_stand_ins)


def write_batch(path: str | Path, stacks: Iterable[ForestStack]) -> None:
    """Write the file of spectra, one stack at a time. The file appears only once it is whole."""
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
    """Yield the stacks that `write_batch` wrote. A file that was cut short is refused before the first."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise QmleError(f"{path}: not a mock batch of this version; delete it and make it again")
            file.seek(-len(_END), os.SEEK_END)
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


def with_stand_ins(piece: Piece, settings: Settings, known: _StandIns) -> Piece:
    """The piece with its stand-ins in place of its δ, if they are known and the settings allow it.

    Otherwise the piece is returned unchanged. Stand-ins from a file were made for whole stacks, so a piece
    that has lost pixels finds none there.
    """
    if not _can_stand_in(piece, settings):
        return piece
    key = _stack_key(piece.ids, piece.deltas)
    return replace(piece, deltas=known.get(key, piece.deltas))


def remember_stand_ins(piece: Piece, settings: Settings, known: dict[str, Array]) -> None:
    """Compute a piece's stand-ins and add them to `known`, unless they are there or would not be used."""
    if not _can_stand_in(piece, settings):
        return
    key = _stack_key(piece.ids, piece.deltas)
    if key in known:
        return
    precision = precision_of_squares(piece.deltas, piece.geometry, settings.accuracy)
    stand_ins = _cholesky_rows(summed_squares(piece.deltas, precision))
    if stand_ins is not None:
        known[key] = stand_ins


def _write_stand_ins(path: Path, stacks: Iterable[ForestStack]) -> None:
    """Write the file of stand-ins, for `numpy.load`. They have double precision, to serve any settings."""
    with atomic_path(path) as partial, ZipFile(partial, "w") as archive:
        for stack in stack_equal_geometries(stacks):
            if not is_many(stack.deltas):
                continue
            stand_ins = _cholesky_rows(summed_squares(stack.deltas, float))
            if stand_ins is not None:
                key = _stack_key(stack.ids, stack.deltas)
                with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                    np.save(file, stand_ins)


def _can_stand_in(piece: Piece, settings: Settings) -> bool:
    """Whether the piece has enough forests for stand-ins to pay, and only the sum of their d is needed."""
    return is_many(piece.deltas) and not settings.needs_each_d


def _stack_key(ids: Array, deltas: Array) -> str:
    """A key that tells stacks apart. It reads only the first and last spectrum, which keeps it quick."""
    return digest(ids, deltas[0], deltas[-1])


def _cholesky_rows(upper: Array) -> Array | None:
    """The matrix U with Uᵀ U = Σ δ δᵀ, from the upper triangle of that sum, which is overwritten.

    It is None if the sum is singular, as it is when a pixel is zero in every spectrum.
    """
    factor, failed = lapack.dpotrf(upper.T, lower=1, overwrite_a=1)
    return None if failed else factor.T
