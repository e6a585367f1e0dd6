"""Parsing YAML without the surprises that PyYAML holds for numbers and repeated keys."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qmle.errors import QmleError


class _Loader(yaml.SafeLoader):
    """A loader that refuses a repeated key, and leaves numbers as text for the schema to read.

    PyYAML itself takes 010 for 8, 1:30 for 90, and 1e-3 for a word.
    """

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and not key.value.isdecimal():
                if key.value in lines:
                    problem = f"`{key.value}` is already set on line {lines[key.value]}; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return super().construct_mapping(node, deep)


for _kind in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda _, node: node.value)


def parse_yaml(text: str, path: Path) -> Any:
    """The one document in the text, or None if it is empty. Tabs count as spaces."""
    try:
        loaded = yaml.load_all(text.expandtabs(4), _Loader)
        documents = [document for document in loaded if document is not None]
    except yaml.MarkedYAMLError as error:
        # An open bracket or quote is noticed lines later. The context is where it was opened.
        lines = sorted({mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark})
        where = f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[-1]}"
        hint = "; indent with spaces only" if "\n\t" in text and "\n " in text else ""
        raise QmleError(f"{path}, {where}: not valid YAML: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise QmleError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise QmleError(f"{path}: it holds {len(documents)} YAML documents; remove the `---` between them")
    return documents[0] if documents else None


def parse_config(text: str, file: Path) -> Mapping[str, Any]:
    """The keys of the workflow's config, from its text. None of them is checked yet."""
    keys = parse_yaml(text, file)
    if not isinstance(keys, Mapping):
        raise QmleError(f"{file}: a config needs lines of `key: value`; see config/survey.yaml")
    return keys


def merged_deeply(base: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of `base` with `changes` merged in at every depth, as Snakemake merges its configs."""
    keys = dict(base) if isinstance(base, Mapping) else {}
    for key, value in changes.items():
        keys[key] = merged_deeply(keys.get(key), value) if isinstance(value, Mapping) else value
    return keys
