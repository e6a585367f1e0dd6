"""Turning pydantic's complaints about the settings into one message that names the key and the cure."""

import difflib
import reprlib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

# pydantic's types of fault for a key that the schema does not have.
_UNKNOWN_KEY_FAULTS = ("extra_forbidden", "invalid_key")
# What was expected, for each of pydantic's faults about a value's type.
_EXPECTED = {
    "model_type": "a group of keys, as in {key: value}",
    "tuple_type": "a list",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "float_type": "a number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text",
}
# A known key is suggested for an unknown one if it is this alike, where 1 means equal.
_LEAST_LIKENESS = 0.7
# A key of the same section counts as this much more alike.
_SIBLING_BONUS = 0.1


def describe(error: ValidationError, schema: type[BaseModel]) -> str:
    """A message about the first fault. An unknown key goes first, as a misspelling often causes the rest."""
    faults = error.errors()
    for fault in faults:
        if fault["type"] in _UNKNOWN_KEY_FAULTS:
            *section, name = map(str, fault["loc"])
            return _unknown_key(section, name, _known_keys(schema, section))
    fault = faults[0]
    key = "".join(f" (item {part + 1})" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    problem = _problem(fault)
    return f"setting {key[1:]}: {problem}" if key else f"settings: {problem}"


def _problem(fault: Any) -> str:
    """What is wrong with a value, as the end of a sentence that begins with its key."""
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "missing":
        return "is missing"
    given = "empty" if fault["input"] is None else reprlib.repr(fault["input"])
    if fault["type"] in _EXPECTED:
        return f"must be {_EXPECTED[fault['type']]}, not {given}"
    return f"{fault['msg'].replace('Input should', 'must')}, not {given}"


def _known_keys(schema: type[BaseModel], section: list[str]) -> list[str]:
    """All keys of the schema, spelled as they would be by a user who is writing in `section`."""
    keys = list(_all_keys(schema))
    if not section or ".".join(section) in keys:
        return keys
    # The section is one entry of a mapping or list. The schema's keys lack that entry's own name.
    parent = ".".join(section[:-1]) + "."
    return [key.replace(parent, f"{parent}{section[-1]}.", 1) for key in keys]


def _all_keys(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The name of every key and section of a schema, with dots between the levels."""
    for name, field in schema.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _all_keys(kind, f"{prefix}{name}.")


def _unknown_key(section: list[str], name: str, keys: list[str]) -> str:
    """The message for the unknown key `name` in `section`, with a guess at what was meant."""
    path = ".".join([*section, name])
    message = f"unknown setting {path}"
    if name[:1].isdigit():
        # YAML reads {width: 0,2} as two keys, of which the second is 2.
        return f"{message}; write decimals with a point, not a comma"
    if ":" in name or "=" in name:
        return f"{message}; write `key: value`, with a space after the colon"
    if "." in name and path in keys:
        *parents, leaf = name.split(".")
        opening = "".join(f"{parent}: {{" for parent in parents)
        closing = "}" * len(parents)
        return f"{message}; a dot stands for nesting, so write `{opening}{leaf}: ...{closing}`"

    siblings = [key for key in keys if key.split(".")[:-1] == section]
    likeness = {key: _likeness(name, key, is_sibling=key in siblings) for key in keys}
    nearest = max(keys, key=lambda key: likeness[key])
    if likeness[nearest] < _LEAST_LIKENESS:
        return f"{message}; the keys here are {', '.join(key.rpartition('.')[2] for key in siblings)}"
    if nearest in siblings:
        return f"{message}; did you mean {nearest}?"
    *parents, leaf = nearest.split(".")
    place = f"under `{'.'.join(parents)}:`" if parents else "at the top level"
    return f"{message}; did you mean {nearest}? `{leaf}` belongs {place}"


def _likeness(name: str, key: str, *, is_sibling: bool) -> float:
    """How much the unknown `name` resembles a known key, in whole or by the key's last level."""
    typed = name.lower().replace("-", "_").replace(" ", "_")
    whole = key.lower()
    leaf = whole.rpartition(".")[2]
    likeness = max(difflib.SequenceMatcher(None, typed, spelling).ratio() for spelling in (whole, leaf))
    if typed in leaf.split("_"):
        # `order` is far from `log_wavelength_order` in letters, but it is one of its words.
        likeness = max(likeness, _LEAST_LIKENESS)
    if is_sibling:
        likeness += _SIBLING_BONUS
    return likeness
