"""From `Forest` objects, as users and readers make them, to stacks of checked plain arrays.

F, b and t depend on a forest's geometry (its grid, mask, noise and resolution) and not on its δ. So forests
of equal geometry are merged into one stack, for which those terms are computed once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import EXPOSURE_FIELDS, Forest, ForestStack
from qmle.identifiers import quasar_id, signed_id
from qmle.units import Array

# Forests wait for others of their geometry in a buffer, which holds this much δ and this many geometries.
_BUFFER_BYTES = 96 * 2**20
_BUFFER_GEOMETRIES = 256
# With this many pixels of either sign, no two forests of a survey share all their signs by chance.
_LEAST_OF_EACH_SIGN = 32


class _HoldsDeltas(Protocol):
    @property
    def nbytes(self) -> int: ...


_Item = TypeVar("_Item", bound=_HoldsDeltas)


def stack_equal_geometries(forests: Iterable[Forest | ForestStack]) -> Iterator[ForestStack]:
    """Merge forests whose grid, mask, noise, redshift and resolution are identical."""
    return merge_in_buffer(map(as_stack, forests), geometry_digest, _on_geometry_of, _BUFFER_GEOMETRIES)


def as_stack(forest: Forest | ForestStack) -> ForestStack:
    """A forest as a stack of one, with its arrays checked against each other. A stack is passed through."""
    if isinstance(forest, ForestStack):
        return forest
    if forest.source:
        source = str(forest.source)
    elif forest.id is not None:
        source = f"forest {forest.id}"
    else:
        source = "a forest"
    try:
        return _checked_stack(forest, source)
    except QmleError as error:
        raise QmleError(f"{source}: {error}") from None


def merge_in_buffer(
    items: Iterable[_Item],
    digest_of: Callable[[_Item], str],
    on_geometry_of: Callable[[_Item, list[_Item]], _Item],
    most_geometries: int,
) -> Iterator[_Item]:
    """Merge the items of a stream that have equal digests, as far as they meet in a buffer of limited size.

    `on_geometry_of(model, parts)` must give the δ and IDs of all `parts`, with everything else from `model`.
    When the buffer is full, the geometry that has waited longest leaves it.
    """
    waiting: dict[str, list[_Item]] = {}
    held_bytes = 0

    def take_oldest() -> _Item:
        nonlocal held_bytes
        parts = waiting.pop(next(iter(waiting)))
        held_bytes -= sum(part.nbytes for part in parts)
        return parts[0] if len(parts) == 1 else on_geometry_of(parts[0], parts)

    for item in items:
        alike = waiting.setdefault(digest_of(item), [])
        if alike:
            # The buffer then holds one copy of the geometry, and not one per item.
            item = on_geometry_of(alike[0], [item])
        alike.append(item)
        held_bytes += item.nbytes
        while held_bytes > _BUFFER_BYTES or len(waiting) > most_geometries:
            yield take_oldest()
    while waiting:
        yield take_oldest()


def geometry_digest(stack: ForestStack) -> str:
    """A digest of all that the forests of a stack share, except for the name of their source."""
    shared = (value for name, value in vars(stack).items() if name not in ("deltas", "ids", "source"))
    return digest(*shared)


def content_digest(delta: Array, exposure: int | None) -> int:
    """A signed 64-bit digest of a forest's δ and exposure, which is the same however δ was stored.

    It is made from the signs of δ, which survive any rounding. Where nearly all signs are equal, it is made
    from δ itself in single precision.
    """
    negative = np.signbit(delta)
    rarer_sign = min(np.count_nonzero(negative), np.count_nonzero(~negative))
    with np.errstate(over="ignore"):
        content = negative if rarer_sign >= _LEAST_OF_EACH_SIGN else delta.astype(np.float32)
    return signed_id(int(digest(content, exposure)[:16], 16))


def used_pixels(wavelength: Array, delta: Array, ivar: Array) -> tuple[Array, Array]:
    """The wavelength and δ of the unmasked pixels, from blue to red."""
    used = np.flatnonzero((ivar > 0) & np.isfinite(wavelength) & np.isfinite(delta))
    used = used[np.argsort(wavelength[used], kind="stable")]
    return wavelength[used], delta[used]


def _on_geometry_of(model: ForestStack, parts: list[ForestStack]) -> ForestStack:
    """The δ and IDs of all `parts`, with everything else from `model`. A single part is not copied."""
    if len(parts) == 1:
        return replace(model, deltas=parts[0].deltas, ids=parts[0].ids)
    deltas = np.concatenate([part.deltas for part in parts])
    ids = np.concatenate([part.ids for part in parts])
    return replace(model, deltas=deltas, ids=ids)


def _checked_stack(forest: Forest, source: str) -> ForestStack:
    wavelength = _floats(forest.wavelength, "wavelength", "Angstrom")
    delta = _floats(forest.delta, "delta")
    ivar = _floats(forest.ivar, "ivar")
    if wavelength.ndim != 1 or not wavelength.shape == delta.shape == ivar.shape:
        raise QmleError("wavelength, delta and ivar must be 1D arrays of one length")
    id_ = _own_id(wavelength, delta, ivar) if forest.id is None else _given_id(forest.id)
    return ForestStack(
        wavelength=wavelength,
        deltas=delta[None],
        ivar=ivar,
        ids=np.array([id_]),
        z_qso=_number(forest.z_qso, "z_qso"),
        resolution_sigma=_number(forest.resolution_sigma, "resolution_sigma", "km/s"),
        resolution_matrix=_matrix(forest.resolution_matrix, len(delta)),
        blinded=bool(forest.blinded or forest.blinding),
        blinding=str(forest.blinding or ""),
        cards=forest.cards,
        source=source,
        **{name: _label(getattr(forest, name)) for name in EXPOSURE_FIELDS},
    )


def _given_id(value: Any) -> int:
    """The signed 64-bit ID of an integer, of a float that holds one exactly, or of a name."""
    if isinstance(value, int | np.integer):
        return signed_id(int(value) % 2**64)
    return quasar_id(value)


def _own_id(wavelength: Array, delta: Array, ivar: Array) -> int:
    """An ID made from a forest's data. A copy of the forest gets the same, so that the census finds it."""
    _, used_delta = used_pixels(wavelength, delta, ivar)
    return content_digest(used_delta, None)


def _label(value: Any) -> Any:
    """An exposure, night, fibre or petal as an integer. These are only compared, so any name will serve."""
    return None if value is None else _given_id(value)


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
    """A plain array. Astropy's quantities and columns are converted to `unit`, and masked values to NaN."""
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
    """The factor that converts `values` to `unit`. It is 1 if they state no unit of their own."""
    stated = getattr(values, "unit", None)
    if stated is None or not str(stated):
        return 1.0
    try:
        return float(stated.to(unit))
    except (ValueError, TypeError, AttributeError):
        # Only a quantity is refused. A table's column may carry any word as its unit, and picca gives
        # IVAR a flux's unit even when it is δ's.
        is_quantity = hasattr(values, "to_value")
        if not is_quantity:
            return 1.0
        wanted = f"in {unit}" if unit else "without a unit"
        raise QmleError(f"{name} is in {stated}; give it {wanted}") from None
