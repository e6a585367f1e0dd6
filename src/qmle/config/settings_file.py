"""Reading and writing settings files.

A setting may name a file, such as a table of the fiducial power. Its values are read here and put in the
place of its name, so that the schema of `Settings` never opens a file.
"""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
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
from qmle.settings.selection import to_intervals
from qmle.tables.catalogue import open_catalogue
from qmle.tables.id_table import read_ids
from qmle.tables.mask_tables import read_absorbers, read_intervals
from qmle.tables.model_tables import read_fiducial, read_mean_flux
from qmle.tables.power_tables import read_term_table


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

    files = _NamedFiles(base)
    readers = {
        "fiducial": files.read_into_fiducial,
        "input": files.read_into_input,
        "cuts": files.read_into_cuts,
        "masks": files.read_into_masks,
        "systematics": files.read_into_systematics,
    }
    for section, read_into in readers.items():
        if isinstance(resolved.get(section), dict):
            read_into(resolved[section])
    if files.without_rows:
        resolved["empty_tables"] = files.without_rows
    return parse_settings(resolved)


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


class _NamedFiles:
    """Reads the files that each group of settings names, and puts their values in place of the names."""

    def __init__(self, base: Path) -> None:
        self._base = Path(base)
        self.without_rows: list[str] = []
        """The settings whose files have no row. Their values alone would not show that a file was given."""

    def read_into_fiducial(self, fiducial: dict[str, Any]) -> None:
        if is_null(fiducial.get("file")):
            return
        if str(fiducial.setdefault("model", "table")).lower() != "table":
            raise QmleError(
                "setting fiducial: `file` has no effect without `model: table`; remove it, or set that"
            )
        if not all(is_null(fiducial.get(key)) for key in ("z", "k", "power")):
            raise QmleError("setting fiducial: give either `file`, or `z`, `k` and `power`, not both")
        fiducial |= self._read(read_fiducial, "fiducial.file", fiducial.pop("file"))

    def read_into_input(self, options: dict[str, Any]) -> None:
        if _is_file_name_among_values(options.get("mean_flux")):
            options["mean_flux"] = self._read(read_mean_flux, "input.mean_flux", options["mean_flux"])
        # The catalogue stays a file, since any of its columns may be wanted, and only the readers need it.
        if _is_file_name(options.get("catalogue")):
            options["catalogue"] = self._read(_checked_catalogue, "input.catalogue", options["catalogue"])

    def read_into_cuts(self, cuts: dict[str, Any]) -> None:
        if _is_file_name_among_values(cuts.get("exclude_ids")):
            cuts["exclude_ids"] = self._read(read_ids, "cuts.exclude_ids", cuts["exclude_ids"])

    def read_into_masks(self, masks: dict[str, Any]) -> None:
        if _is_file_name(masks.get("absorbers")):
            masks["absorbers"] = self._read(read_absorbers, "masks.absorbers", masks["absorbers"])
        intervals = []
        for frame in ("observed", "rest_frame"):
            if _is_file_name(masks.get(frame)):
                intervals += self._read(
                    partial(read_intervals, frame=frame), f"masks.{frame}", masks.pop(frame)
                )
        # A row may name its own frame, and then joins the intervals that were typed for that.
        for frame in {interval.frame for interval in intervals}:
            listed = [[each.low, each.high] for each in intervals if each.frame == frame]
            typed = to_intervals(masks.get(frame))
            masks[frame] = [*typed, *listed] if isinstance(typed, list | tuple) else typed

    def read_into_systematics(self, systematics: dict[str, Any]) -> None:
        for name, term in systematics.items():
            if name == "extra" and isinstance(term, list | tuple):
                systematics[name] = [self._with_table(name, each) for each in term]
            else:
                systematics[name] = self._with_table(name, term)

    def _with_table(self, name: str, term: Any) -> Any:
        if not isinstance(term, Mapping) or not _is_file_name(term.get("table")):
            return term
        return {**term, "table": self._read(read_term_table, f"systematics.{name}.table", term["table"])}

    def _read(self, reader: Callable[[Path], Any], key: str, name: Any) -> Any:
        """Read the file that the setting `key` names. A fault raises `QmleError`, which names the setting."""
        try:
            # `Path.expanduser` would raise on a name such as ~typo.
            values = reader(self._base / os.path.expanduser(str(name)))  # noqa: PTH111
        except QmleError as error:
            may_be_names = reader is read_ids and isinstance(error, MissingFile)
            hint = "; names of quasars go in brackets, as in [J0100+2802]" if may_be_names else ""
            raise QmleError(f"setting {key}: {error}{hint}") from None
        if len(values) == 0:
            self.without_rows.append(key)
        return values


def _checked_catalogue(path: Path) -> str:
    name = str(path.absolute())
    open_catalogue(name)
    return name


def _is_file_name(value: Any) -> bool:
    """Whether a value names a file, and is not empty or the text of a list."""
    if isinstance(value, str):
        return not is_null(value) and not value.lstrip().startswith("[")
    return isinstance(value, os.PathLike)


def _is_file_name_among_values(value: Any) -> bool:
    """As `_is_file_name`, for a setting that also takes words and numbers as text."""
    if not isinstance(value, str) or not _is_file_name(value):
        return _is_file_name(value)
    if as_switch(value) is not None or value.strip().lower() in MEAN_FLUX_WORDS:
        return False
    try:
        for item in to_list(value):
            to_number(item)
    except ValueError:
        return True
    return False
