"""The setting `masks.absorbers`: a list of strong absorbers, and the quasars that they lie towards."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.identifiers import is_plain_name_or_id, quasar_id
from qmle.quasar_index import Match, QuasarIndex, SoughtQuasar
from qmle.settings.id_list import ABRIDGED, LONGEST_IN_FULL
from qmle.settings.section import FILE_NOT_READ, Section, to_list, to_number

LOG_COLUMN_DENSITIES = (12.0, 23.5)
"""An absorber's log₁₀ N_HI in cm⁻² may run from a weak line of the forest to beyond the strongest DLA."""
HIGHEST_REDSHIFT = 20.0
"""No spectrum holds Lyα at a higher redshift."""
SAME_REDSHIFT = 1e-3
"""An absorber this close to its quasar in z may be a copy of the quasar's redshift."""


class Absorbers(Section):
    """qmle fills in these keys from the file or the rows that you give as `masks.absorbers`.

    Each is a column with one entry per absorber.
    """

    quasar: tuple[str, ...]
    """The ID or name of the quasar behind each absorber. It may be empty if the position is given."""
    z: tuple[Annotated[float, Field(gt=0, lt=HIGHEST_REDSHIFT)], ...]
    """The redshift of each absorber."""
    log_nhi: tuple[Annotated[float, Field(ge=LOG_COLUMN_DENSITIES[0], le=LOG_COLUMN_DENSITIES[1])], ...]
    """The log₁₀ of each absorber's column density N_HI in cm⁻²."""
    ra: tuple[Annotated[float, Field(ge=-360, le=360)] | None, ...] = ()
    """The right ascension of each absorber's quasar in degrees, where it is known."""
    dec: tuple[Annotated[float, Field(ge=-90, le=90)] | None, ...] = ()
    """The declination of each absorber's quasar in degrees, where it is known."""

    def rows_of(self, quasar: SoughtQuasar) -> Match:
        """The entries of the absorbers towards a quasar."""
        return self._index.all_rows(quasar)

    def spelling_among(self, names: Sequence[str]) -> str | None:
        """This list's own spelling of the first of `names` that it has, or None if it has none of them."""
        rows = self._index.all_rows(SoughtQuasar(names=names)).rows
        return self.quasar[rows[0]] if rows else None

    @cached_property
    def _index(self) -> QuasarIndex:
        positions = (np.array(self.ra, float), np.array(self.dec, float)) if self.ra else None
        return QuasarIndex([self.quasar], positions)

    @cached_property
    def _digest(self) -> str:
        numbers = (np.array(column, float) for column in (self.z, self.log_nhi, self.ra, self.dec))
        return digest("\n".join(self.quasar), *numbers)

    @field_serializer("*", mode="wrap")
    def _abridge(self, column: tuple[Any, ...], dump: Any, info: Any) -> Any:
        """In an abridged dump a long list is cut to its first entry, with the digest for a name."""
        if info.context != ABRIDGED or len(self.quasar) <= LONGEST_IN_FULL:
            return dump(column)
        return dump((f"digest {self._digest}",) if info.field_name == "quasar" else column[:1])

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
            return {**value, "quasar": list(map(str, to_list(value["quasar"])))}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.quasar) == len(self.z) == len(self.log_nhi):
            raise ValueError("`quasar`, `z` and `log_nhi` must have the same length")
        if len(self.ra) != len(self.dec) or len(self.ra) not in (0, len(self.z)):
            raise ValueError("`ra` and `dec` must both have an entry for each absorber")
        doubtful = {name for name in self.quasar if not is_plain_name_or_id(name)}
        try:
            for name in doubtful:
                quasar_id(name)
        except QmleError as error:
            raise ValueError(str(error)) from None
        return self
