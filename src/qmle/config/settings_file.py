"""Reading and writing settings files.

A setting may name a file, such as a table of the fiducial power. Its values are read here and put in the
place of its name, so that the schema of `Settings` never opens a file.
"""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from qmle.config.lyspeq_config import convert_lyspeq_config, is_lyspeq_config
from qmle.config.yaml_text import parse_yaml
from qmle.errors import QmleError
from qmle.files.text import MissingFile, read_text
from qmle.settings import Settings, parse_settings
from qmle.settings.input import MEAN_FLUX_WORDS
from qmle.settings.section import Section, as_switch, is_null, to_list, to_number
from qmle.tables.id_table import read_ids
from qmle.tables.mask_tables import with_masks_and_catalogue
from qmle.tables.model_tables import read_fiducial, read_mean_flux
from qmle.tables.power_tables import with_tables_read


def read_config(path: Path) -> tuple[Settings, list[Path], list[str]]:
    """The settings in a YAML file or a lyspeq config, the input files, and notices for the user.

    Only a lyspeq config has input files and notices.
    """
    path = Path(path)
    text = read_text(path)
    files: list[Path] = []
    notices: list[str] = []
    if is_lyspeq_config(text):
        mapping, files, notices = convert_lyspeq_config(text, path)
    else:
        mapping = parse_yaml(text, path)
    try:
        return load_settings(mapping, path.parent), files, notices
    except QmleError as error:
        raise QmleError(f"{path}: {error}") from None


def read_settings(path: Path) -> Settings:
    """The settings in a YAML file or a lyspeq config. A lyspeq config's notices become warnings."""
    settings, _, notices = read_config(path)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=2)
    return settings


def load_settings(mapping: Any, base: Path) -> Settings:
    """Settings from a mapping, with the files that it names read. Relative names start from `base`."""
    if not isinstance(mapping, Mapping):
        return parse_settings(mapping)
    # Each group is copied, so that the caller's mapping stays as it was.
    resolved = {key: dict(value) if isinstance(value, Mapping) else value for key, value in mapping.items()}

    fiducial = resolved.get("fiducial")
    if isinstance(fiducial, dict) and not is_null(fiducial.get("file")):
        if str(fiducial.setdefault("model", "table")).lower() != "table":
            raise QmleError(
                "setting fiducial: `file` has no effect without `model: table`; remove it, or set that"
            )
        if not all(is_null(fiducial.get(key)) for key in ("z", "k", "power")):
            raise QmleError("setting fiducial: give either `file`, or `z`, `k` and `power`, not both")
        fiducial |= _read_named_file(read_fiducial, "fiducial.file", fiducial.pop("file"), base)

    for section, key, reader in (("input", "mean_flux", read_mean_flux), ("cuts", "exclude_ids", read_ids)):
        values = resolved.get(section)
        if isinstance(values, dict) and _is_file_name(values.get(key)):
            values[key] = _read_named_file(reader, f"{section}.{key}", values[key], base)
    if "systematics" in resolved:
        resolved["systematics"] = with_tables_read(resolved["systematics"], base)
    return parse_settings(with_masks_and_catalogue(resolved, base))


def settings_to_yaml(settings: Settings) -> str:
    """The settings as YAML that reads back the same. It spells out every key that has an effect."""
    mapping = settings.model_dump()
    if settings.k_bins.edges is not None:
        mapping["k_bins"] = {"edges": mapping["k_bins"]["edges"]}
    if settings.resolution.source in ("header", "fixed"):
        del mapping["resolution"]["fold_above_nyquist"]
    if settings.fiducial.model != "pd13":
        mapping["fiducial"] = {key: mapping["fiducial"][key] for key in ("model", "z", "k", "power")}
    return yaml.safe_dump(
        _without_unset(mapping, settings), sort_keys=False, default_flow_style=None, width=110
    )


def _without_unset(mapping: dict[str, Any], section: Section) -> dict[str, Any]:
    """A section's dump without its empty values. An empty value stays if it turns a default off."""
    kept = {}
    for key, value in mapping.items():
        if isinstance(value, dict):
            if inner := _without_unset(value, getattr(section, key)):
                kept[key] = inner
        elif value not in (None, ()) or value != type(section).model_fields[key].default:
            kept[key] = value
    return kept


def _is_file_name(value: Any) -> bool:
    """Whether the value of `mean_flux` or `exclude_ids` names a file, and is not a word, number or list."""
    if not isinstance(value, str):
        return isinstance(value, os.PathLike)
    is_word = is_null(value) or as_switch(value) is not None or value.strip().lower() in MEAN_FLUX_WORDS
    if is_word or value.startswith("["):
        return False
    try:
        for item in to_list(value):
            to_number(item)
    except ValueError:
        return True
    return False


def _read_named_file(reader: Callable[[Path], Any], key: str, name: Any, base: Path) -> Any:
    """Read the file that the setting `key` names. A fault raises `QmleError`, which names the setting."""
    try:
        # `Path.expanduser` would raise on a name such as ~typo.
        return reader(Path(base) / os.path.expanduser(str(name)))  # noqa: PTH111
    except QmleError as error:
        may_be_names = reader is read_ids and isinstance(error, MissingFile)
        hint = "; names of quasars go in brackets, as in [J0100+2802]" if may_be_names else ""
        raise QmleError(f"setting {key}: {error}{hint}") from None
