"""The key `survey` of the workflow's config. It opens no file. See config/README.md."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qmle.pipeline.workflow.config_keys import Keys
from qmle.settings import Settings
from qmle.settings.section import Section
from qmle.settings.values import Integer, Positive

# A variant's name becomes a folder's, and part of a wildcard.
_VARIANT_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.+-]*"
_LONGEST_VARIANT_NAME = 100
_OFF = ("false", "no", "off")


def _to_paths(value: Any) -> list[str]:
    """One path needs no brackets. A comma in it is part of its name."""
    paths = value if isinstance(value, list | tuple) else [value]
    if not paths or any(path is None or path == "" or isinstance(path, Mapping | list) for path in paths):
        raise ValueError("must be a file or folder, or a list of them")
    return [str(path) for path in paths]


def _to_sideband(value: Any) -> Any:
    """`true` asks for the side band as it is by default, and `false` for none."""
    word = str(value).lower() if isinstance(value, bool | str) else ""
    if word in ("true", "yes", "on"):
        return {}
    return None if word in _OFF else value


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
    sideband: Annotated[Sideband | None, BeforeValidator(_to_sideband)] = None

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
    sideband: Annotated[Sideband | None, BeforeValidator(_to_sideband)] = None
    variants: Annotated[dict[str, Variant], BeforeValidator(lambda value: value or {})] = Field(
        default_factory=dict
    )
    cores_per_job: Integer = Field(default=1, ge=1, le=4096)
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
        return {str(name): keys for name, keys in variants.items() if str(keys).lower() not in _OFF}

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
