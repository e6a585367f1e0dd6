"""The workflow's config, and its key `survey`. See config/README.md."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qmle.config.config_keys import Keys, checked
from qmle.config.yaml_text import merged_deeply, parse_config
from qmle.errors import QmleError
from qmle.files.text import read_text
from qmle.settings import Settings
from qmle.settings.section import Integer, Positive, Section, Switchable, as_switch

# A variant's name becomes a folder's, and part of a wildcard.
_VARIANT_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.+-]*"
_LONGEST_VARIANT_NAME = 100
# Snakemake would take {x} for a wildcard, and <x> for a path variable.
_NOT_IN_A_NAME = set("/\\{}<>")


def _to_paths(value: Any) -> list[str]:
    """A list of paths from a list, or from one path alone. A comma in a path is part of its name."""
    paths = value if isinstance(value, list | tuple) else [value]
    if not paths or any(path is None or path == "" or isinstance(path, Mapping | list) for path in paths):
        raise ValueError("must be a file or folder, or a list of them")
    return [str(path) for path in paths]


Paths = Annotated[tuple[str, ...], BeforeValidator(_to_paths)]


class Changes(Section):
    """How a run differs from the one that it starts from."""

    files: Paths | None = None
    raw: Keys = Field(default_factory=dict)
    settings: Keys = Field(default_factory=dict)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and (misplaced := value.keys() & Settings.model_fields.keys()):
            raise ValueError(f"`{min(misplaced)}` belongs under `settings:`")
        return value


class Sideband(Changes):
    @field_validator("settings")
    @classmethod
    def _check_bins(cls, settings: dict[str, Any]) -> dict[str, Any]:
        if fixed := settings.keys() & {"k_bins", "z_bins"}:
            raise ValueError(f"`{min(fixed)}` must be the forest's; remove it")
        return settings


class Variant(Changes):
    sideband: Annotated[Sideband | None, Switchable] = None

    @property
    def drops_sideband(self) -> bool:
        return self.sideband is None and "sideband" in self.model_fields_set

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.files or self.raw or self.settings or "sideband" in self.model_fields_set):
            raise ValueError("changes nothing; give it `settings`, `raw` or `files`, or set it to false")
        return self


class Survey(Section):
    files: Paths | None = None
    raw: dict[str, Any] | None = None
    settings: Any = None
    sideband: Annotated[Sideband | None, Switchable] = None
    variants: Annotated[dict[str, Variant], BeforeValidator(lambda value: value or {})] = Field(
        default_factory=dict
    )
    cores_per_job: Integer = Field(default=1, ge=1, le=4096)
    node_memory_mb: Annotated[Integer, Field(ge=1000)] | None = None
    batch_seconds: Positive = 180.0
    files_per_batch: Annotated[Integer, Field(ge=1)] | None = None

    @field_validator("variants", mode="before")
    @classmethod
    def _check_variant_names(cls, variants: Any) -> Any:
        if not isinstance(variants, Mapping):
            return variants
        for name in map(str, variants):
            if not re.fullmatch(_VARIANT_NAME, name) or len(name) > _LONGEST_VARIANT_NAME:
                raise ValueError(
                    f"the name {name!r} may hold only letters, digits and _ . + -, "
                    f"and up to {_LONGEST_VARIANT_NAME} of them"
                )
        # Configs are merged, so a later one needs a way to take a variant out.
        return {str(name): keys for name, keys in variants.items() if as_switch(keys) is not False}

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if (self.files is None) == (self.raw is None):
            raise ValueError("give either `files` (deltas) or `raw` (DESI's spectra, for qsonic)")
        parts: dict[str, Changes | None] = {"sideband": self.sideband}
        for name, variant in self.variants.items():
            parts |= {f"variants.{name}": variant, f"variants.{name}.sideband": variant.sideband}
        for where, part in parts.items():
            if part is not None and part.raw and (self.raw is None or part.files):
                raise ValueError(
                    f"`{where}.raw` has no effect on `files`, which are deltas already; remove it"
                )
        return self


class WorkflowConfig(Section):
    name: str
    paper: Any = None
    """Left unchecked here. `parse_paper` checks it, and a fault in it does not stop a survey."""
    survey: Survey | None = None

    @field_validator("name", mode="before")
    @classmethod
    def _check_name(cls, value: Any) -> str:
        name = "" if value is None else str(value)
        if not name.strip():
            raise ValueError("is empty; give the name of the folder under results/, as in `name: my_survey`")
        if (
            not name.strip(". ")
            or name != name.strip()
            or not name.isprintable()
            or set(name) & _NOT_IN_A_NAME
        ):
            raise ValueError(
                "must be one folder's name, without slashes, braces, < and >, or spaces at its ends"
            )
        return name


def read_workflow_config(files: Sequence[Path], overrides: Mapping[str, Any]) -> WorkflowConfig:
    """Merge the files, and then the command line's keys, as Snakemake does.

    Snakemake's own reading will not do: it takes 010 for 8, and lets the last of two equal keys win.
    """
    keys: dict[str, Any] = {}
    for file in files:
        keys = merged_deeply(keys, parse_config(read_text(file), file))
    return parse_workflow_config(merged_deeply(keys, overrides))


def parse_workflow_config(keys: Mapping[str, Any]) -> WorkflowConfig:
    """A fault raises `QmleError`, which names the key."""
    if misplaced := keys.keys() & Settings.model_fields.keys():
        raise QmleError(f"setting {min(misplaced)} belongs under `paper: settings:` or `survey: settings:`")
    return checked(WorkflowConfig, keys)
