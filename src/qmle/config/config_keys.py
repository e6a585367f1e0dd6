"""Merging and checking the keys of the workflow's config, for both the paper and a survey."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ValidationError

from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.settings import Settings
from qmle.settings.fault_messages import describe
from qmle.settings.schema import UnusedSetting
from qmle.settings.section import Section, is_null

Model = TypeVar("Model", bound=Section)
# A key, after those of the groups that hold it.
_KeyPath = tuple[int | str, ...]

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
            keys[group] = {**_given(base[group]), **changes[group]}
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


def changed_settings_at(where: str, inherited: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """As `settings_at`, for a run that makes its own `changes` to the keys that it inherits.

    An inherited key that has lost its effect is dropped, as `correct_wings` is under `absorbers: null`.
    One of the run's own is refused. So whoever set the inherited keys must have had them checked.
    """
    keys = changed(inherited, changes)
    inherited_paths = _paths_in(keys) - _paths_in(changes)
    while True:
        try:
            return load_settings(keys, Path())
        except QmleError as error:
            if not (isinstance(error, UnusedSetting) and error.path in inherited_paths):
                raise QmleError(f"{where}: {error}{_note_on_inherited(error, inherited_paths)}") from None
            inherited_paths.remove(error.path)
            keys = _without(keys, error.path)


def _paths_in(keys: Mapping[str, Any]) -> set[_KeyPath]:
    """The keys that are set, down to the level at which `changed` replaces them."""
    paths: set[_KeyPath] = set()
    for key, value in keys.items():
        if key in _MERGED_SETTINGS and isinstance(value, Mapping | Section):
            paths |= {(key, inner) for inner in _given(value)}
        else:
            paths.add((key,))
    return paths


def _without(keys: Mapping[Any, Any] | Section, path: _KeyPath) -> dict[str, Any]:
    """A copy of the keys without the one at `path`."""
    kept = _given(keys)
    value = kept.pop(str(path[0]))
    return kept | {str(path[0]): _without(value, path[1:])} if path[1:] else kept


def _note_on_inherited(error: QmleError, inherited_paths: set[_KeyPath]) -> str:
    """An end for a message that names a key which the user will not find where the message points."""
    inherited = {path[-1] for path in inherited_paths}
    for name in re.findall(r"`(\w+)", str(error)):
        if name in inherited:
            return f" (`{name}` is inherited from the settings that these change; it can be set anew here)"
    return ""


def _given(group: Mapping[str, Any] | Section) -> dict[str, Any]:
    """A copy of a group's keys. A section's defaults are left out."""
    if isinstance(group, Section):
        return {key: value for key, value in group if key in group.model_fields_set}
    return dict(group)
