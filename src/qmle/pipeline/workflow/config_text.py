"""The workflow's config as text, before any key is checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.config.yaml_text import parse_yaml


def parse_config(text: str, file: Path) -> Mapping[str, Any]:
    keys = parse_yaml(text, file)
    if not isinstance(keys, Mapping):
        raise QmleError(f"{file}: a config needs lines of `key: value`; see config/survey.yaml")
    return keys


def merged_deeply(base: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(base) if isinstance(base, Mapping) else {}
    for key, value in changes.items():
        keys[key] = merged_deeply(keys.get(key), value) if isinstance(value, Mapping) else value
    return keys
