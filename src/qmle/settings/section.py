"""What all settings are built from: the base of every group of keys, and the types of single values.

The types take values as people type them, and as Snakemake passes them on, which may be as text.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

FILE_NOT_READ = "a file is not read here; pass the settings through `load_settings`"
"""The message for a file's name that is left in the settings. The schema itself opens no file."""

_NULL_WORDS = ("null", "none", "~", "")
SWITCH_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# The d in a Fortran number such as 1.5d-3.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")


class KeyWithoutEffect(ValueError):
    """A section's refusal of a key that has no effect without another setting."""

    def __init__(self, key: str, needs: str) -> None:
        super().__init__(f"`{key}` has no effect without {needs}; remove it, or set that")
        self.key = key


class Section(BaseModel):
    """An immutable group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, value: Any) -> Any:
        """Expand a shorthand, and turn words such as `none` into None for the keys that may be None."""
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
        """The mapping of keys that a shorthand stands for. A section that has shorthands overrides this."""
        return value

    def _refuse_unused(self, keys: Sequence[str], needs: str) -> None:
        """Refuse any of `keys` that is set, because it has no effect without the setting that `needs` names.

        A key at its default is let through, so that a dump of every key stays valid.
        """
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise KeyWithoutEffect(key, needs)


def is_null(value: Any) -> bool:
    """Whether a value is None, or a word for it such as `null` or `none`."""
    return value is None or (isinstance(value, str) and value.strip().lower() in _NULL_WORDS)


def as_switch(value: Any) -> bool | None:
    """True or False for a value that turns something on or off, however it is typed. None for any other."""
    if not isinstance(value, bool | np.bool_ | str):
        return None
    return SWITCH_WORDS.get(str(value).strip().lower())


def to_number(value: Any) -> Any:
    """A number from its text. A value of another type is passed on, for the schema to judge.

    True and false are refused. Python counts True as 1, but nobody who writes `true` means that.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if as_switch(value) is not None:
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = _FORTRAN_EXPONENT.sub("e", value.strip().lower())
    text = text.replace(".inf", "inf")  # This is how YAML spells infinity.
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    hint = "; write decimals with a point, and no thousands separator" if "," in text else ""
    raise ValueError(f"must be a number, not {value!r}{hint}")


def to_list(value: Any) -> Any:
    """A list from an array, from its text, or from one value alone."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if is_null(value):
        return []
    if isinstance(value, str):
        items = value.strip(" []()").split(",")
        return [item.strip(" '\"") for item in items if item.strip()]
    return [value] if isinstance(value, int | float | np.generic) else value


def check_increasing(name: str, values: Sequence[float], fewest: int) -> None:
    """Refuse the list `name` if it has under `fewest` values, or if they do not strictly increase."""
    if len(values) < fewest:
        raise ValueError(f"`{name}` needs at least {fewest} values, and has {len(values)}")
    for low, high in pairwise(values):
        if high <= low:
            raise ValueError(f"`{name}` must increase, but {high} follows {low}")


def _plain(value: Any) -> Any:
    """A NumPy scalar as Python's own. Any other value is returned as it is."""
    is_scalar = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    return value.item() if is_scalar else value


def _switch_section(value: Any) -> Any:
    is_on = as_switch(value)
    if is_on is None:
        return None if is_null(value) else value
    return {} if is_on else None


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _to_column(value: Any) -> Any:
    """A column's name, or its number counted from 1."""
    if isinstance(value, str) and not value.strip().isdecimal():
        return value
    number = to_number(value)
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"must be a column's name, or its number counted from 1, not {value!r}")
    return number


# These go into `Annotated[...]`, and convert a value before its type is checked.
Numeric = BeforeValidator(to_number)
Listed = BeforeValidator(to_list)
AnyCase = BeforeValidator(_lower_case)
Switchable = BeforeValidator(_switch_section)
"""For an optional group of settings: `true` stands for its defaults, and `false` or `none` for no group."""

Integer = Annotated[int, Numeric]
Number = Annotated[float, Numeric]
Finite = Annotated[float, Field(allow_inf_nan=False), Numeric]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Numeric]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), Numeric]
Column = Annotated[int | str, BeforeValidator(_to_column)]
