"""Write the JSON schemas with which editors complete and check YAML, and the pages of docs/reference/.

The models give the keys, their types and their limits. Shorthands live in the models' validators, so they
are found by trying some values of each kind. What depends on several keys is left to the models.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from descriptions import description
from jsonschema import Draft7Validator
from pydantic import BaseModel, ValidationError
from pydantic.json_schema import GenerateJsonSchema, models_json_schema
from reference_pages import Reference

from qmle.desi.raw_config import RawConfig
from qmle.mocks.delta_settings import MockSurvey
from qmle.paper.paper_config import Paper, RunEntry
from qmle.settings import Settings
from qmle.settings.input import Input
from qmle.settings.section import SWITCH_WORDS
from qmle.survey.survey_config import Changes, Survey, Variant, WorkflowConfig

Schema = dict[str, Any]
FOLDER = Path(__file__).parent

# To some YAML parsers 1e-3 is text. So is 1d-3 to all.
NUMBER_AS_TEXT = r"^\s*[+-]?((\d[\d_]*\.?\d*|\.\d+)([eEdD][+-]?\d+)?|\.?[iI][nN][fF])\s*$"
ANY_TEXT = "some_file.txt"
WORDS = ("none", *SWITCH_WORDS, "BR", "BRZ")
SAMPLES = {
    "null": [None],
    "boolean": [True, False],
    "number": [2, 0.5],
    "string": [ANY_TEXT],
    "array": [[1050, 1180], [ANY_TEXT], [[1, 2.5, 20.5]]],
}

# Keys that the config's models pass on unchecked, and the model that checks each of them later.
CHECKED_LATER = {
    (WorkflowConfig, "paper"): Paper,
    (Paper, "settings"): Settings,
    (Paper, "mocks"): MockSurvey,
    (RunEntry, "settings"): Settings,
    (RunEntry, "effects"): MockSurvey,
    (Survey, "settings"): Settings,
    (Survey, "raw"): RawConfig,
    (Changes, "settings"): Settings,
    (Changes, "raw"): RawConfig,
}
# Keys that may name a file, which is read before the model sees them. Others say so when they get one.
MAY_NAME_A_FILE = {(Survey, "settings"), (Input, "mean_flux")}
SAYS_THAT_IT_IS_READ_EARLIER = "is not read here"


class Generator(GenerateJsonSchema):
    """Draft 7, which all editors know. No key is required, since a config holds only what differs."""

    def int_schema(self, schema: Any) -> Schema:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": NUMBER_AS_TEXT}

    def float_schema(self, schema: Any) -> Schema:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": NUMBER_AS_TEXT}

    def tuple_schema(self, schema: Any) -> Schema:
        described = super().tuple_schema(schema)
        if "prefixItems" in described:
            described["items"] = described.pop("prefixItems")
        return described

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Schema:
        described = super().model_schema(schema)
        described.pop("required", None)
        MODELS[model_key(schema["cls"])] = schema["cls"]
        return described | {"model": model_key(schema["cls"])}


MODELS: dict[str, type[BaseModel]] = {}


def model_key(model: type[BaseModel]) -> str:
    return f"{model.__module__}.{model.__name__}"


def schema_of(root: type[BaseModel], others: list[type[BaseModel]], title: str) -> Schema:
    references, schema = models_json_schema(
        [(model, "validation") for model in (root, *others)],
        ref_template="#/definitions/{model}",
        schema_generator=Generator,
    )
    definitions = with_standard_limits(schema["$defs"])
    models = {name: MODELS[definition.pop("model")] for name, definition in definitions.items()}
    keys_of = {name: definition["properties"] for name, definition in definitions.items()}

    for name, model in models.items():
        definitions[name] = with_shorthands(definitions[name], definitions, takes_whole(model))
    for name, model in models.items():
        for key, described in keys_of[name].items():
            later = checked_later(model, key)
            if later is None:
                described = with_shorthands(described, definitions, takes_as_key(model, key))
            elif key == "mocks":
                described = {"type": "object", "additionalProperties": references[later, "validation"]}
            else:
                described = references[later, "validation"]
            if (model, key) == (Survey, "variants"):
                entries = {"anyOf": [references[Variant, "validation"], {"const": False}]}
                described = {"type": ["object", "null"], "additionalProperties": entries}
            if (model, key) in MAY_NAME_A_FILE:
                described = {"anyOf": [described, {"type": "string"}]}
            keys_of[name][key] = with_description(described, description(model, key))
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": title,
        "allOf": [references[root, "validation"]],
        "definitions": definitions,
    }


def checked_later(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    """The model that checks a key which `model` passes on unchecked. None for any other key."""
    return next((m for (o, k), m in CHECKED_LATER.items() if issubclass(model, o) and k == key), None)


def with_description(schema: Schema, text: str) -> Schema:
    if not text:
        return schema
    # Draft 7 ignores whatever stands beside a reference.
    return {"description": text} | ({"allOf": [schema]} if "$ref" in schema else schema)


def with_standard_limits(schema: Any) -> Any:
    """Pydantic keeps its own names for the limits of a value that passes through a validator."""
    names = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
    if isinstance(schema, list):
        return [with_standard_limits(item) for item in schema]
    if isinstance(schema, dict):
        return {names.get(key, key): with_standard_limits(value) for key, value in schema.items()}
    return schema


def with_shorthands(schema: Schema, definitions: Schema, takes: Callable[[Any], bool]) -> Schema:
    """Widen the schema by each kind of value that it refuses and the model takes."""
    validator = Draft7Validator({"allOf": [schema], "definitions": definitions})

    def is_shorthand(value: Any) -> bool:
        return not validator.is_valid(value) and takes(value)

    kinds = [kind for kind, samples in SAMPLES.items() if any(map(is_shorthand, samples))]
    further: list[Schema] = [{"type": kinds}] if kinds else []
    if "string" not in kinds:
        candidates = dict.fromkeys([*WORDS, *words_in(schema)])
        if words := [word for word in candidates if is_shorthand(word)]:
            further.append({"enum": words})
        if "number" in kinds:
            further.append({"type": "string", "pattern": NUMBER_AS_TEXT})
    return {"anyOf": [schema, *further]} if further else schema


def words_in(schema: Any) -> Iterator[str]:
    """Each word that some key of the schema may take."""
    if isinstance(schema, dict):
        yield from (word for word in schema.get("enum", []) if isinstance(word, str))
    if isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            yield from words_in(part)


def takes_whole(model: type[BaseModel]) -> Callable[[Any], bool]:
    """Null leaves a group's keys as they are, even if it has some that are required."""
    return lambda value: all(value is None and fault["type"] == "missing" for fault in faults(model, value))


def takes_as_key(model: type[BaseModel], key: str) -> Callable[[Any], bool]:
    return lambda value: not any(fault["loc"][:1] == (key,) for fault in faults(model, {key: value}))


def faults(model: type[BaseModel], value: Any) -> list[Any]:
    try:
        model.model_validate(value)
    except ValidationError as error:
        return [fault for fault in error.errors() if SAYS_THAT_IT_IS_READ_EARLIER not in fault["msg"]]
    return []


def schema_files() -> dict[Path, str]:
    schemas = {
        "settings": schema_of(Settings, [], "The settings of a qmle estimate"),
        "config": schema_of(
            WorkflowConfig, [Paper, Settings, MockSurvey, RawConfig, Variant], "The config of qmle's workflow"
        ),
    }
    return {
        FOLDER / f"{name}.schema.json": json.dumps(schema, indent=1, ensure_ascii=False, allow_nan=False)
        + "\n"
        for name, schema in schemas.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--missing", action="store_true", help="only list what lacks a description")
    reference = Reference(checked_later)
    if parser.parse_args().missing:
        print(*sorted(reference.undescribed), sep="\n")
        sys.exit(bool(reference.undescribed))
    for path, text in (schema_files() | reference.files).items():
        path.write_text(text, encoding="utf-8")
