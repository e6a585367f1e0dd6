"""Finding forests of equal geometry, which share everything but d."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest, ForestStack
from qmle.units import Array

# Forests wait in a buffer of this size for others of their geometry.
BUFFER_BYTES = 96 * 2**20
BUFFER_GEOMETRIES = 256


def as_stack(forest: Forest | ForestStack) -> ForestStack:
    """A stack of one, with its arrays checked against each other."""
    if isinstance(forest, ForestStack):
        return forest
    wavelength, delta, ivar = (_floats(a) for a in (forest.wavelength, forest.delta, forest.ivar))
    matrix = None if forest.resolution_matrix is None else _floats(forest.resolution_matrix)
    source = forest.source or ("a forest" if forest.id is None else f"forest {forest.id}")
    if wavelength.ndim != 1 or not wavelength.shape == delta.shape == ivar.shape:
        raise QmleError(f"{source}: wavelength, delta and ivar must be 1D arrays of one length")
    if matrix is not None and (matrix.ndim != 2 or len(matrix) != len(delta) or matrix.shape[1] % 2 == 0):
        raise QmleError(
            f"{source}: the resolution matrix has shape {matrix.shape}, "
            f"but must have {len(delta)} rows and an odd number of diagonals"
        )
    id_ = int(digest(wavelength, delta), 16) if forest.id is None else int(forest.id)
    return ForestStack(
        wavelength=wavelength,
        deltas=delta[None],
        ivar=ivar,
        ids=np.array([id_ % 2**64], dtype=np.uint64).view(np.int64),
        z_qso=forest.z_qso,
        resolution_sigma=forest.resolution_sigma,
        resolution_matrix=matrix,
        blinded=forest.blinded or bool(forest.blinding),
        blinding=forest.blinding,
        exposure=forest.exposure,
        night=forest.night,
        fiber=forest.fiber,
        petal=forest.petal,
        cards=forest.cards,
        source=source,
    )


def stack_equal_geometries(forests: Iterable[Forest | ForestStack]) -> Iterator[ForestStack]:
    """Merge forests whose grid, mask, noise, redshift and resolution are identical."""
    waiting: dict[str, list[ForestStack]] = {}
    held = 0
    for stack in map(as_stack, forests):
        group = waiting.setdefault(geometry_digest(stack), [])
        if group:  # Hold one copy of the geometry.
            stack = replace(group[0], deltas=stack.deltas, ids=stack.ids)
        group.append(stack)
        held += stack.deltas.nbytes
        while held > BUFFER_BYTES or len(waiting) > BUFFER_GEOMETRIES:
            oldest = _merge(waiting.pop(next(iter(waiting))))
            held -= oldest.deltas.nbytes
            yield oldest
    while waiting:
        yield _merge(waiting.pop(next(iter(waiting))))


def geometry_digest(stack: ForestStack) -> str:
    """Covers all that the forests of a stack share, but for their source."""
    shared = (value for name, value in vars(stack).items() if name not in ("deltas", "ids", "source"))
    return digest(*shared)


def _merge(group: list[ForestStack]) -> ForestStack:
    if len(group) == 1:
        return group[0]
    deltas, ids = np.concatenate([s.deltas for s in group]), np.concatenate([s.ids for s in group])
    return replace(group[0], deltas=deltas, ids=ids)


def _floats(values: Array) -> Array:
    # A masked array's hidden values become NaN, which masks the pixel.
    return np.ma.filled(np.asanyarray(values, dtype=float), np.nan)
