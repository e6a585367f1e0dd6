"""What the paper's and a survey's parts of the workflow's config share."""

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
"""Keys that are checked later, once they have been merged with others."""

# The parts of these groups are independent of each other, so a change to one keeps the rest.
_MERGED_SETTINGS = ("cuts", "input", "masks")


def changed(
    base: Mapping[str, Any], changes: Mapping[str, Any], merged: Collection[str] = _MERGED_SETTINGS
) -> dict[str, Any]:
    """A key replaces the whole of the base's, but for the groups in `merged`."""
    keys = {**base, **changes}
    for group in merged:
        if isinstance(base.get(group), Mapping | Section) and isinstance(changes.get(group), Mapping):
            keys[group] = {**dict(base[group]), **changes[group]}
    return keys


def checked(model: type[Model], keys: Any) -> Model:
    """A fault raises `QmleError`, which names the key."""
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        raise QmleError(describe(error, model)) from None


def settings_at(where: str, keys: Any) -> Settings:
    """The settings that stand at this place in the config. File names start from the working folder."""
    try:
        return load_settings(keys, Path())
    except QmleError as error:
        raise QmleError(f"{where}: {error}") from None
