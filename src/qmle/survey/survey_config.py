"""The workflow's config, and its key `survey`. See docs/how-to/survey.md."""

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
    """Other spectra to read: a file, a folder or a lyspeq file list, or a list of these."""
    raw: Keys = Field(default_factory=dict)
    """The keys of `survey.raw` that differ. A key replaces the whole of the inherited one, except that
    `options` and `mocks` keep the inner keys that you do not give. It cannot be combined with `files`.
    """
    settings: Keys = Field(default_factory=dict)
    """The settings that differ. A key replaces the whole of the inherited one, except that `cuts`, `input`
    and `masks` keep the inner keys that you do not give. See docs/how-to/survey.md#how-changes-are-inherited.
    """

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and (misplaced := value.keys() & Settings.model_fields.keys()):
            raise ValueError(f"`{min(misplaced)}` belongs under `settings:`")
        return value


class Sideband(Changes):
    """How the side band differs from the forest.

    The side band is a stretch of the spectra on the red side of the Lyα line, where only metals absorb. Its
    power is subtracted from the forest's, so it must keep the forest's `k_bins` and `z_bins`. See
    docs/how-to/survey.md#subtract-a-side-band.
    """

    @field_validator("settings")
    @classmethod
    def _check_bins(cls, settings: dict[str, Any]) -> dict[str, Any]:
        if fixed := settings.keys() & {"k_bins", "z_bins"}:
            raise ValueError(f"`{min(fixed)}` must be the forest's; remove it")
        return settings


class Variant(Changes):
    """A second analysis that differs in some way from the main one, which is called the baseline.

    Each variant must change something. It gets a result of its own, and is compared with the baseline. See
    docs/how-to/survey.md#add-variants.
    """

    sideband: Annotated[Sideband | None, Switchable] = None
    """Changes for this variant's side band alone. With `false`, the variant subtracts no side band."""

    @property
    def drops_sideband(self) -> bool:
        return self.sideband is None and "sideband" in self.model_fields_set

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.files or self.raw or self.settings or "sideband" in self.model_fields_set):
            raise ValueError("changes nothing; give it `settings`, `raw` or `files`, or set it to false")
        return self


class Survey(Section):
    """Your own spectra, and how to measure their power. Give either `files` or `raw`.

    See docs/how-to/survey.md.
    """

    files: Paths | None = None
    """The spectra to read: a file, a folder or a lyspeq file list, or a list of these."""
    raw: dict[str, Any] | None = None
    """DESI's raw spectra, from which qsonic first makes the deltas. It takes the place of `files`."""
    settings: Any = None
    """The settings of the estimate. The name of a settings file or of a lyspeq config may stand in their
    place. With `raw`, the default of `marginalize` becomes `{log_wavelength_order: 2}`, as in DESI's DR1.
    """
    sideband: Annotated[Sideband | None, Switchable] = None
    """The side band, whose power is subtracted from the forest's. With `files`, it needs `files` of its own.
    With `raw`, `true` is enough: qsonic then runs again on 1268 to 1380 Å in the rest frame, without a mean
    flux or DLAs, and those deltas are estimated with DR1's fiducial power for the side band.
    """
    variants: Annotated[dict[str, Variant], BeforeValidator(lambda value: value or {})] = Field(
        default_factory=dict
    )
    """Further analyses, each under a name of your choice. A name may hold up to 100 letters, digits and the
    signs `_ . + -`, and cannot begin with one of the last three. In a later config file, `NAME: false` takes
    a variant out.
    """
    cores_per_job: Integer = Field(default=1, ge=1, le=4096)
    """How many cores of one machine work on each batch. On a cluster, the jobs that index the files and that
    run qsonic get as many. It changes no result. See docs/how-to/clusters.md.
    """
    node_memory_mb: Annotated[Integer, Field(ge=1000)] | None = None
    """The most memory in MB that a job, or its retry, may ask for. qsonic starts no more processes than fit
    in it. With `null` there is no limit. It changes no result.
    """
    batch_seconds: Positive = 180.0
    """The forests are divided into batches, each of which is one job. This is how many seconds a batch should
    take on `cores_per_job` cores. It changes no result.
    """
    files_per_batch: Annotated[Integer, Field(ge=1)] | None = None
    """The most files of spectra that one batch may read, or `null` for no limit. It changes no result."""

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
    """With the key `survey`, the workflow measures your own spectra. Without it, it reproduces the paper.

    Relative paths start from the folder in which you run the workflow.
    """

    name: str
    """The results go to `results/<name>/`. The name may hold any printable character but slashes, braces, `<`
    and `>`, and cannot begin or end with a space.
    """
    # Left unchecked here, so that a fault in it does not stop a survey. `parse_paper` checks it.
    paper: Any = None
    """The mocks and runs that reproduce the paper. A fault in these keys does not stop a survey."""
    survey: Survey | None = None
    """Your own spectra. With this key, the default target is their result and its variants. You can still ask
    for the paper's targets by name.
    """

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
