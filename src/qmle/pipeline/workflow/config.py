"""The top level of the workflow's config. See config/README.md."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import field_validator

from qmle.errors import QmleError
from qmle.io.text import read_text
from qmle.pipeline.survey.config import Survey
from qmle.pipeline.workflow.config_keys import checked
from qmle.pipeline.workflow.config_text import merged_deeply, parse_config
from qmle.settings import Settings
from qmle.settings.section import Section

# Snakemake would take {x} for a wildcard, and <x> for a path variable.
_NOT_IN_A_NAME = set("/\\{}<>")


class Config(Section):
    name: str
    paper: Any = None
    """Left unchecked here. `pipeline.paper` checks it when one of its targets is wanted."""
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


def read_workflow_config(files: Sequence[Path], overrides: Mapping[str, Any]) -> Config:
    """Merge the files, and then the command line's keys, as Snakemake does.

    Snakemake's own reading will not do: it takes 010 for 8, and lets the last of two equal keys win.
    """
    keys: dict[str, Any] = {}
    for file in files:
        keys = merged_deeply(keys, parse_config(read_text(file), file))
    return parse_workflow_config(merged_deeply(keys, overrides))


def parse_workflow_config(keys: Mapping[str, Any]) -> Config:
    """A fault raises `QmleError`, which names the key."""
    if misplaced := keys.keys() & Settings.model_fields.keys():
        raise QmleError(f"setting {min(misplaced)} belongs under `paper: settings:` or `survey: settings:`")
    return checked(Config, keys)
