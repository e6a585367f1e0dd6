"""The types of single settings. They take values as people type them, and as Snakemake passes them on."""

import re
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

NULL_WORDS = ("null", "none", "~", "")
BOOLEAN_WORDS = ("true", "false", "yes", "no", "on", "off")


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in NULL_WORDS)


def to_number(value: Any) -> Any:
    """A number from its text. Python counts True as 1, but nobody who writes `true` means that."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool) or (isinstance(value, str) and value.lower() in BOOLEAN_WORDS):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", value.strip().lower()).replace(".inf", "inf")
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
        return [item.strip(" '\"") for item in value.strip(" []()").split(",") if item.strip()]
    return [value] if isinstance(value, int | float | np.generic) else value


def _to_column(value: Any) -> Any:
    if isinstance(value, str) and not value.strip().isdecimal():
        return value
    number = to_number(value)
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"must be a column's name, or its number counted from 1, not {value!r}")
    return number


Numeric = BeforeValidator(to_number)
Listed = BeforeValidator(to_list)
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)

Integer = Annotated[int, Numeric]
Number = Annotated[float, Numeric]
Finite = Annotated[float, Field(allow_inf_nan=False), Numeric]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Numeric]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), Numeric]
Column = Annotated[int | str, BeforeValidator(_to_column)]
