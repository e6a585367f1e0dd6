"""Which forests and pixels are left out: the cuts and the masks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    field_validator,
    model_validator,
)

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.identifiers import name_key, quasar_id, shortened_keys
from qmle.settings.section import Finite, Listed, Positive, Section, is_null, to_list, to_number
from qmle.units import Array

# MERGED: A list of quasars' IDs that stays cheap to hold, search, compare and store when it has millions.

ABRIDGED = {"abridged": True}
"""The `context` of a dump that serves only to compare settings. A long list is then just its digest."""
_LONGEST_IN_FULL = 1000


class IdList(Sequence[int]):
    """Behaves as a tuple of IDs. An abridged one knows its digest alone, and can only be compared."""

    def __init__(self, ids: Array | None, known_digest: str = "") -> None:
        self._ids = ids
        self._sorted: Array | None = None
        self.digest = known_digest or digest(ids)

    @property
    def array(self) -> Array:
        if self._ids is None:
            raise QmleError("cuts.exclude_ids holds only the digest of a list; give the IDs or their file")
        return self._ids

    def holds(self, ids: Array) -> Array:
        """Which of `ids` are in the list."""
        if self._sorted is None:
            self._sorted = np.sort(self.array)
        return np.searchsorted(self._sorted, ids, "right") > np.searchsorted(self._sorted, ids, "left")

    def __contains__(self, id_: object) -> bool:
        return bool(self.holds(np.asarray(id_)))

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[int]:
        return iter(self.array.tolist())

    def __getitem__(self, index: Any) -> Any:
        return tuple(self.array[index].tolist()) if isinstance(index, slice) else int(self.array[index])

    def __eq__(self, other: object) -> bool:
        if isinstance(other, IdList):
            return self.digest == other.digest
        return isinstance(other, tuple) and len(other) == len(self) and other == tuple(self)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<IDs {self.digest}>" if self.is_long else repr(tuple(self))

    @property
    def is_long(self) -> bool:
        return self._ids is None or len(self._ids) > _LONGEST_IN_FULL


def to_ids(values: Sequence[Any]) -> Array:
    """Signed 64-bit IDs from numbers, their text, or names. Raises `QmleError`."""
    kinds = set(map(type, values))
    if kinds <= {int} or (kinds == {str} and all(map(str.isdecimal, values))):
        try:
            return np.fromiter(map(int, values), np.int64, len(values))
        except OverflowError:
            pass
    for value in values:
        if isinstance(value, bool) or not isinstance(value, str | bytes | int | float | np.generic):
            raise QmleError(f"must hold whole numbers or names, not {value!r}")
    return np.array([quasar_id(value) for value in values], np.int64)


def _parse(value: Any) -> IdList:
    if isinstance(value, IdList):
        return value
    if isinstance(value, Mapping) and list(value) == ["digest"]:
        return IdList(None, str(value["digest"]))
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu":
        return IdList(value.astype(np.int64))
    items = to_list(value)
    if isinstance(items, Mapping | bytes) or not hasattr(items, "__iter__"):
        raise ValueError(f"must be a list of IDs or names, or a file of them, not {value!r}")
    try:
        return IdList(to_ids(list(items)))
    except QmleError as error:
        raise ValueError(str(error)) from None


def _dump(ids: IdList, info: SerializationInfo) -> Any:
    if info.context == ABRIDGED and ids.is_long:
        return {"digest": ids.digest}
    return tuple(ids)


Ids = Annotated[
    IdList,
    PlainValidator(_parse, json_schema_input_type=list[int | str] | int | str | None),
    PlainSerializer(_dump),
]


# MERGED: Which forests and pixels are left out.


class Cuts(Section):
    min_snr: Finite | None = None
    rest_frame: Annotated[tuple[Positive, Positive], Listed] | None = None
    exclude_ids: Ids = Field(default=(), validate_default=True)
    outlier_sigma: Positive | None = None

    def in_rest_frame(self, wavelength: Array, z_qso: float | None) -> Array:
        """Which observed wavelengths in Å `rest_frame` keeps. Without it or a redshift, all are kept."""
        if self.rest_frame is None or z_qso is None:
            return np.ones(len(wavelength), bool)
        low, high = self.rest_frame
        rest = wavelength / (1 + z_qso)
        return (rest >= low) & (rest <= high)

    @field_validator("rest_frame")
    @classmethod
    def _check_range(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is not None and limits[0] >= limits[1]:
            raise ValueError("must be [low, high] in Å, with low below high")
        return limits


# MERGED: Stretches of the spectra to leave out. See docs/high-resolution.md.

# From a weak line of the forest to beyond the strongest DLA known, in log₁₀ cm⁻².
LOG_COLUMN_DENSITIES = (12.0, 23.5)
# No spectrum holds Lyα at a higher redshift.
HIGHEST_REDSHIFT = 20.0
# Shorter wavelengths are in another unit than Å, in any frame.
_SHORTEST_ANGSTROM = 800.0


def _to_intervals(value: Any) -> Any:
    """One interval may stand alone."""
    if isinstance(value, str) and not is_null(value) and not value.lstrip().startswith("["):
        raise ValueError("a file is not read here; pass the settings through `load_settings`")
    items = to_list(value)
    is_one = isinstance(items, list | tuple) and len(items) == 2 and np.isscalar(items[0])
    return [items] if is_one and "," not in str(items[0]) else items


Intervals = Annotated[
    tuple[Annotated[tuple[Positive, Positive], Listed], ...], BeforeValidator(_to_intervals)
]


class Absorbers(Section):
    """A catalogue of strong absorbers, by columns."""

    quasar: tuple[str, ...]
    """IDs or names."""
    z: tuple[Annotated[float, Field(gt=0, lt=HIGHEST_REDSHIFT)], ...]
    log_nhi: tuple[Annotated[float, Field(ge=LOG_COLUMN_DENSITIES[0], le=LOG_COLUMN_DENSITIES[1])], ...]

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError("a file is not read here; pass the settings through `load_settings`")
        if isinstance(value, list | tuple):
            if not all(isinstance(row, list | tuple) and len(row) == 3 for row in value):
                raise ValueError("must be a file, or rows of [quasar, z, log10 N_HI]")
            value = {
                "quasar": [row[0] for row in value],
                "z": [to_number(row[1]) for row in value],
                "log_nhi": [to_number(row[2]) for row in value],
            }
        if isinstance(value, Mapping) and "quasar" in value:
            return {**value, "quasar": [str(quasar) for quasar in to_list(value["quasar"])]}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.quasar) == len(self.z) == len(self.log_nhi):
            raise ValueError("`quasar`, `z` and `log_nhi` must have the same length")
        try:
            self._rows_by_id  # noqa: B018 - Building the index checks every ID.
        except QmleError as error:
            raise ValueError(str(error)) from None
        return self

    def of_quasar(self, id_: int) -> list[tuple[float, float]]:
        """The z and log₁₀ N_HI of each absorber towards a quasar. One that is listed twice comes once."""
        return sorted({(self.z[row], self.log_nhi[row]) for row in self._rows_by_id.get(id_, ())})

    def name_among(self, names: Iterable[str]) -> str | None:
        """How this catalogue spells the first of `names` that it knows, whole or by its start."""
        names = list(names)
        keys = [*map(name_key, names), *(key for name in names for key in shortened_keys(name))]
        return next((self._spellings[key] for key in keys if key in self._spellings), None)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {name_key(name): name for name in reversed(self.quasar)}

    @cached_property
    def _rows_by_id(self) -> dict[int, list[int]]:
        rows_by_key = defaultdict(list)
        for row, name in enumerate(self.quasar):
            rows_by_key[name_key(name)].append(row)
        return {quasar_id(self.quasar[row]): rows for rows in rows_by_key.values() for row in rows}


class Masks(Section):
    observed: Intervals = ()
    rest_frame: Intervals = ()
    absorbers: Absorbers | None = None
    absorber_width: Positive = 1.0
    correct_wings: bool = True

    @property
    def are_set(self) -> bool:
        return bool(self.observed or self.rest_frame or self.absorbers)

    @field_validator("observed", "rest_frame")
    @classmethod
    def _check_intervals(cls, intervals: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        for low, high in intervals:
            if low >= high or high < _SHORTEST_ANGSTROM:
                raise ValueError(
                    f"each must be [low, high] in Å, with low below high, not [{low:g}, {high:g}]"
                )
        return intervals

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.absorbers is None:
            self._refuse_unused(["absorber_width", "correct_wings"], "`absorbers`")
        return self
