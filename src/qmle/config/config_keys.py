"""Merging and checking the keys of the workflow's config, for both the paper and a survey."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ValidationError

from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.settings import Settings
from qmle.settings.fault_messages import describe
from qmle.settings.section import Section, is_null

Model = TypeVar("Model", bound=Section)

Keys = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if is_null(value) else value)]
"""The type of a group of keys that is checked later, once it has been merged with others."""

# The parts of these groups are independent of each other, so a change to one keeps the rest.
_MERGED_SETTINGS = ("cuts", "input", "masks")


def changed(
    base: Mapping[str, Any], changes: Mapping[str, Any], merged: Collection[str] = _MERGED_SETTINGS
) -> dict[str, Any]:
    """The keys of `base`, with `changes` applied.

    A changed group of keys replaces the whole of the base's group, unless it is named in `merged`. Then it
    replaces only the keys that it gives.
    """
    keys = {**base, **changes}
    for group in merged:
        if isinstance(base.get(group), Mapping | Section) and isinstance(changes.get(group), Mapping):
            keys[group] = {**dict(base[group]), **changes[group]}
    return keys


def checked(model: type[Model], keys: Any) -> Model:
    """Check keys against a model, and build it. A fault raises `QmleError`, which names the key."""
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        raise QmleError(describe(error, model)) from None


def settings_at(where: str, keys: Any) -> Settings:
    """Load settings from keys in the config. `where` is their place in it, with which any message begins.

    Relative file names start from the working folder.
    """
    try:
        return load_settings(keys, Path())
    except QmleError as error:
        raise QmleError(f"{where}: {error}") from None
