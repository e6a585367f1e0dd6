"""What every group of settings shares."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from qmle.settings.values import (
    is_null,
)


class Section(BaseModel):
    """An immutable group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            value = {key: _plain(item) for key, item in value.items()}
        value = cls._expand(_plain(value))
        if not isinstance(value, Mapping):
            return {} if is_null(value) else value
        optional = {
            key for key, field in cls.model_fields.items() if type(None) in get_args(field.annotation)
        }
        return {key: None if key in optional and is_null(item) else item for key, item in value.items()}

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """The mapping that a shorthand stands for."""
        return value

    def _refuse_unused(self, keys: Sequence[str], needs: str) -> None:
        """A key at its default is let through, so that a dump of every key stays valid."""
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"`{key}` has no effect without {needs}; remove it, or set that")


def _plain(value: Any) -> Any:
    """NumPy's scalars as Python's own."""
    is_scalar = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    return value.item() if is_scalar else value


def check_increasing(name: str, values: Sequence[float], fewest: int) -> None:
    if len(values) < fewest:
        raise ValueError(f"`{name}` needs at least {fewest} values, and has {len(values)}")
    for low, high in pairwise(values):
        if high <= low:
            raise ValueError(f"`{name}` must increase, but {high} follows {low}")
