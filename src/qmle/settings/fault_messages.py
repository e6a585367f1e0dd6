"""Turn the schema's complaints into one message that names the key."""

import difflib
import reprlib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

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


def all_keys(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every key and section, with dots between the levels."""
    for name, field in schema.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from all_keys(kind, f"{prefix}{name}.")


def describe(error: ValidationError, schema: type[BaseModel]) -> str:
    """The first fault. An unknown key goes first, since a misspelling often causes the others."""
    faults = error.errors()
    fault = next((f for f in faults if f["type"] in ("extra_forbidden", "invalid_key")), faults[0])
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        *section, name = map(str, fault["loc"])
        # The keys of a mapping's entries are listed under the mapping, without the entry's own name.
        keys, inside = list(all_keys(schema)), ".".join(section[:-1]) + "."
        if section and ".".join(section) not in keys:
            keys = [key.replace(inside, f"{inside}{section[-1]}.", 1) for key in keys]
        return _unknown_key(section, name, keys)
    key = "".join(f" (item {part + 1})" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    problem = _problem(fault)
    return f"setting {key[1:]}: {problem}" if key else f"settings: {problem}"


def _problem(fault: Any) -> str:
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "missing":
        return "is missing"
    given = "empty" if fault["input"] is None else reprlib.repr(fault["input"])
    if fault["type"] in _EXPECTED:
        return f"must be {_EXPECTED[fault['type']]}, not {given}"
    return f"{fault['msg'].replace('Input should', 'must')}, not {given}"


def _unknown_key(section: list[str], name: str, keys: list[str]) -> str:
    message = f"unknown setting {'.'.join([*section, name])}"
    if name[:1].isdigit():
        return f"{message}; write decimals with a point, not a comma"
    if ":" in name or "=" in name:
        return f"{message}; write `key: value`, with a space after the colon"
    if "." in name and ".".join([*section, name]) in keys:
        *parents, leaf = name.split(".")
        nested = "".join(f"{parent}: {{" for parent in parents) + f"{leaf}: ..." + "}" * len(parents)
        return f"{message}; a dot stands for nesting, so write `{nested}`"
    siblings = [key for key in keys if key.split(".")[:-1] == section]
    wanted = name.lower().replace("-", "_").replace(" ", "_")

    def likeness(key: str) -> float:
        spellings = key.lower(), key.rpartition(".")[2].lower()
        ratio = max(difflib.SequenceMatcher(None, wanted, spelling).ratio() for spelling in spellings)
        # `order` is far from `log_wavelength_order` in letters, but it is one of its words.
        ratio = max(ratio, 0.7 * (wanted in spellings[1].split("_")))
        return ratio + 0.1 * (key in siblings)

    nearest = max(keys, key=likeness)
    if likeness(nearest) < 0.7:
        return f"{message}; the keys here are {', '.join(key.rpartition('.')[2] for key in siblings)}"
    *parents, leaf = nearest.split(".")
    if nearest in siblings:
        return f"{message}; did you mean {nearest}?"
    place = f"under `{'.'.join(parents)}:`" if parents else "at the top level"
    return f"{message}; did you mean {nearest}? `{leaf}` belongs {place}"
