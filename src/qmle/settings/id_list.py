"""The setting `cuts.exclude_ids`: a list of IDs that may have millions of entries."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import (
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
)

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.identifiers import to_ids
from qmle.settings.section import (
    to_list,
)
from qmle.units import Array

ABRIDGED = {"abridged": True}
"""The `context` of a dump that serves only to compare settings. It gives a long list as a digest."""
LONGEST_IN_FULL = 1000
"""A list with more entries than this is long."""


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
        return self._ids is None or len(self._ids) > LONGEST_IN_FULL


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


Ids = Annotated[
    IdList,
    PlainValidator(_parse_ids, json_schema_input_type=list[int | str] | int | str | None),
    PlainSerializer(_dump_ids),
]
