"""From `Forest` objects to stacks: checked arrays, merged where forests share a geometry."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest, ForestStack
from qmle.identifiers import quasar_id, signed_id
from qmle.units import Array

# MERGED: A `Forest` as its user made it, checked and turned into plain arrays.

_EXPOSURE_FIELDS = ("exposure", "night", "fiber", "petal")


def as_stack(forest: Forest | ForestStack) -> ForestStack:
    """A stack of one, with its arrays checked against each other."""
    if isinstance(forest, ForestStack):
        return forest
    source = str(forest.source or ("a forest" if forest.id is None else f"forest {forest.id}"))
    try:
        return _as_stack(forest, source)
    except QmleError as error:
        raise QmleError(f"{source}: {error}") from None


def _as_stack(forest: Forest, source: str) -> ForestStack:
    wavelength = _floats(forest.wavelength, "wavelength", "Angstrom")
    delta = _floats(forest.delta, "delta")
    ivar = _floats(forest.ivar, "ivar")
    if wavelength.ndim != 1 or not wavelength.shape == delta.shape == ivar.shape:
        raise QmleError("wavelength, delta and ivar must be 1D arrays of one length")
    return ForestStack(
        wavelength=wavelength,
        deltas=delta[None],
        ivar=ivar,
        ids=np.array([_own_id(wavelength, delta, ivar) if forest.id is None else _given_id(forest.id)]),
        z_qso=_number(forest.z_qso, "z_qso"),
        resolution_sigma=_number(forest.resolution_sigma, "resolution_sigma", "km/s"),
        resolution_matrix=_matrix(forest.resolution_matrix, len(delta)),
        blinded=bool(forest.blinded or forest.blinding),
        blinding=str(forest.blinding or ""),
        cards=forest.cards,
        source=source,
        **{name: _label(getattr(forest, name)) for name in _EXPOSURE_FIELDS},
    )


def _given_id(value: Any) -> int:
    if isinstance(value, int | np.integer):
        return signed_id(int(value) % 2**64)
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return _given_id(int(value)) if is_whole else quasar_id(value)


def _label(value: Any) -> Any:
    """Nights and the like are only compared, so a name such as "2022-01-01" serves as well as a number."""
    return None if value is None else _given_id(value)


def _own_id(wavelength: Array, delta: Array, ivar: Array) -> int:
    """The same for a copy of the forest, so that the census knows it for one."""
    _, used_delta = used_pixels(wavelength, delta, ivar)
    return content_digest(used_delta, None)


def _matrix(values: Any, pixels: int) -> Array | None:
    if values is None:
        return None
    matrix = _floats(values, "resolution_matrix")
    if matrix.ndim != 2 or len(matrix) != pixels or matrix.shape[1] % 2 == 0:
        raise QmleError(
            f"the resolution matrix has shape {matrix.shape}, "
            f"but must have {pixels} rows and an odd number of diagonals"
        )
    return matrix


def _number(value: Any, name: str, unit: str = "") -> float | None:
    if value is None:
        return None
    values = _floats(value, name, unit)
    if values.size != 1:
        raise QmleError(f"{name} must be one number, not {values.size}")
    return float(values.item())


def _floats(values: Any, name: str, unit: str = "") -> Array:
    """Astropy's quantities and columns are converted to `unit`, and masked values become NaN."""
    factor = _unit_factor(values, name, unit)
    try:
        plain = np.asarray(getattr(values, "unmasked", values), dtype=float)
    except (TypeError, ValueError):
        raise QmleError(f"{name} must hold numbers") from None
    hidden = getattr(values, "mask", False) if isinstance(values, np.ndarray) else False
    if np.any(hidden):
        plain = np.where(hidden, np.nan, plain)
    return plain if factor == 1 else plain * factor


def _unit_factor(values: Any, name: str, unit: str) -> float:
    stated = getattr(values, "unit", None)
    if stated is None or not str(stated):
        return 1.0
    try:
        return float(stated.to(unit))
    except (ValueError, TypeError, AttributeError):
        # A table's column may carry any word, and picca gives IVAR a flux's unit even when it is δ's.
        if not hasattr(values, "to_value"):
            return 1.0
        wanted = f"in {unit}" if unit else "without a unit"
        raise QmleError(f"{name} is in {stated}; give it {wanted}") from None


# MERGED: A digest of a forest's δ that is the same however the forest was stored.

# With this many pixels of either sign, no two forests of a survey share all their signs by chance.
_LEAST_OF_EACH_SIGN = 32


def used_pixels(wavelength: Array, delta: Array, ivar: Array) -> tuple[Array, Array]:
    """The wavelength and δ of the unmasked pixels, from blue to red."""
    used = np.flatnonzero((ivar > 0) & np.isfinite(wavelength) & np.isfinite(delta))
    used = used[np.argsort(wavelength[used], kind="stable")]
    return wavelength[used], delta[used]


def content_digest(delta: Array, exposure: int | None) -> int:
    """A signed 64-bit integer. Signs survive any rounding; where they say too little, δ itself is taken."""
    negative = np.signbit(delta)
    rarer_sign = min(np.count_nonzero(negative), np.count_nonzero(~negative))
    with np.errstate(over="ignore"):
        content = negative if rarer_sign >= _LEAST_OF_EACH_SIGN else delta.astype(np.float32)
    return signed_id(int(digest(content, exposure)[:16], 16))


# MERGED: Finding forests of equal geometry, which share everything but d.

# Forests wait in a buffer of this size for others of their geometry.
BUFFER_BYTES = 96 * 2**20
BUFFER_GEOMETRIES = 256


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
