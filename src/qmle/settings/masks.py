"""Stretches of the spectra to leave out. See docs/high-resolution.md."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.names import name_key, shortened_keys
from qmle.settings.section import Section
from qmle.settings.values import Listed, Positive, is_null, to_list, to_number

FORESTS_WITH_ABSORBERS = "forests of quasars that masks.absorbers lists"
"""The note under which they are counted."""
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
