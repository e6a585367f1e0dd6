"""The settings that leave forests and pixels out: `cuts` with its list of IDs, and `masks`."""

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
from qmle.settings.section import (
    FILE_NOT_READ,
    Finite,
    Listed,
    Positive,
    Section,
    is_null,
    to_list,
    to_number,
)
from qmle.units import Array

ABRIDGED = {"abridged": True}
"""The `context` of a dump that serves only to compare settings. It gives a long list of IDs as a digest."""
# A list of more IDs than this is long.
_LONGEST_IN_FULL = 1000

# An absorber's log₁₀ N_HI in cm⁻² may run from a weak line of the forest to beyond the strongest DLA known.
LOG_COLUMN_DENSITIES = (12.0, 23.5)
# No spectrum holds Lyα at a higher redshift.
HIGHEST_REDSHIFT = 20.0
# Shorter wavelengths are in another unit than Å, in any frame.
_SHORTEST_ANGSTROM = 800.0


class IdList(Sequence[int]):
    """A tuple of quasars' IDs that stays cheap to hold, search, compare and store when it has millions.

    A list that was read from an abridged dump knows only its digest, and can only be compared.
    """

    def __init__(self, ids: Array | None, known_digest: str = "") -> None:
        self._ids = ids
        self._sorted: Array | None = None
        self.digest = known_digest or digest(ids)

    @property
    def array(self) -> Array:
        """The IDs in the order in which they were given. Raises `QmleError` for an abridged list."""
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
        """Whether the list is shown, and abridged, as its digest."""
        return self._ids is None or len(self._ids) > _LONGEST_IN_FULL


def to_ids(values: Sequence[Any]) -> Array:
    """Signed 64-bit IDs from numbers, their text, or names. Raises `QmleError`."""
    kinds = set(map(type, values))
    are_plain_numbers = kinds <= {int} or (kinds == {str} and all(map(str.isdecimal, values)))
    if are_plain_numbers:
        # This is far faster than `quasar_id`, which is left to deal with numbers of 2⁶³ and above.
        try:
            return np.fromiter(map(int, values), np.int64, len(values))
        except OverflowError:
            pass
    for value in values:
        if isinstance(value, bool) or not isinstance(value, str | bytes | int | float | np.generic):
            raise QmleError(f"must hold whole numbers or names, not {value!r}")
    return np.array([quasar_id(value) for value in values], np.int64)


def _parse_ids(value: Any) -> IdList:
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


def _dump_ids(ids: IdList, info: SerializationInfo) -> Any:
    if info.context == ABRIDGED and ids.is_long:
        return {"digest": ids.digest}
    return tuple(ids)


_Ids = Annotated[
    IdList,
    PlainValidator(_parse_ids, json_schema_input_type=list[int | str] | int | str | None),
    PlainSerializer(_dump_ids),
]


class Cuts(Section):
    """The cuts on whole forests, by S/N and by ID, and on pixels, by rest wavelength and as outliers."""

    min_snr: Finite | None = None
    rest_frame: Annotated[tuple[Positive, Positive], Listed] | None = None
    exclude_ids: _Ids = Field(default=(), validate_default=True)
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


def _to_intervals(value: Any) -> Any:
    """A list of intervals [low, high]. A single interval may stand alone, outside any list."""
    is_file_name = isinstance(value, str) and not is_null(value) and not value.lstrip().startswith("[")
    if is_file_name:
        raise ValueError(FILE_NOT_READ)
    items = to_list(value)
    has_two_items = isinstance(items, list | tuple) and len(items) == 2
    # An item with a comma in it is the text of a whole interval.
    if has_two_items and np.isscalar(items[0]) and "," not in str(items[0]):
        return [items]
    return items


_Intervals = Annotated[
    tuple[Annotated[tuple[Positive, Positive], Listed], ...], BeforeValidator(_to_intervals)
]


class Absorbers(Section):
    """A catalogue of strong absorbers, as three columns with one entry per absorber."""

    quasar: tuple[str, ...]
    """The ID or name of the quasar behind each absorber."""
    z: tuple[Annotated[float, Field(gt=0, lt=HIGHEST_REDSHIFT)], ...]
    log_nhi: tuple[Annotated[float, Field(ge=LOG_COLUMN_DENSITIES[0], le=LOG_COLUMN_DENSITIES[1])], ...]

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(FILE_NOT_READ)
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
        """This catalogue's own spelling of the first of `names` that it lists, or None if it lists none.

        All names are tried whole, before any is tried without its suffixes.
        """
        names = list(names)
        whole = [name_key(name) for name in names]
        shortened = [key for name in names for key in shortened_keys(name)]
        for key in whole + shortened:
            if key in self._spellings:
                return self._spellings[key]
        return None

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """For each `name_key`, the first spelling of it in the catalogue."""
        return {name_key(name): name for name in reversed(self.quasar)}

    @cached_property
    def _rows_by_id(self) -> dict[int, list[int]]:
        """For the ID of each spelling of a quasar's name, the rows of all its spellings."""
        rows_by_key = defaultdict(list)
        for row, name in enumerate(self.quasar):
            rows_by_key[name_key(name)].append(row)
        return {quasar_id(self.quasar[row]): rows for rows in rows_by_key.values() for row in rows}


class Masks(Section):
    """The stretches of the spectra to leave out: intervals in Å, and absorbers."""

    observed: _Intervals = ()
    rest_frame: _Intervals = ()
    absorbers: Absorbers | None = None
    absorber_width: Positive = 1.0
    correct_wings: bool = True

    @property
    def are_set(self) -> bool:
        """Whether there is any interval or catalogue of absorbers to mask."""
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
