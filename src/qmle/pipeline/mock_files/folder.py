"""The folder of a set of mocks: its record, and how an earlier set gives way. Only mocks are ever deleted."""

import re
from dataclasses import dataclass
from pathlib import Path

from qmle.errors import QmleError
from qmle.pipeline.mock_files.writing import write_yaml
from qmle.settings.section import Section

RECORD = "mocks.yaml"
_RECORD_TITLE = "# Written by `qmle mock`. Give this file as --config to make the same spectra again.\n"


@dataclass(frozen=True)
class _Footprint:
    """Globs of the files that a kind of mocks would replace or mix with, and the names that it writes."""

    globs: tuple[str, ...]
    names: str


_DELTAS = _Footprint(("settings.yaml", "[!.]*.fits*"), r"settings\.yaml|delta-\d+\.fits")
_RAW = _Footprint(
    ("config.yaml", "mean_flux.txt", "sky_mask.txt", "[!.]*.fits*", "healpix/**/[!.]*", "truth/**/[!.]*"),
    r"config\.yaml|(mean_flux|sky_mask|truth/power)\.txt|(quasars|dlas|truth/dlas)\.fits"
    r"|healpix/main/dark/\d+/\d+/(coadd|spectra)-main-dark-\d+\.fits"
    r"|truth/continua/continua-\d+\.fits|truth/deltas/delta-\d+\.fits\.gz",
)
_HIGH_RESOLUTION = _Footprint(
    ("settings.yaml", "sideband.yaml", "quasars.csv", "absorbers.csv", "spectra/**/[!.]*", "truth/**/[!.]*"),
    r"(settings|sideband)\.yaml|(quasars|absorbers|truth/absorbers)\.csv|truth/(power|metal_power|mean_flux)\.txt"
    r"|spectra/MOCK\d+(_[fe])?\.fits",
)
_FOOTPRINTS = {"desi_raw": _RAW, "high_resolution": _HIGH_RESOLUTION}


def claim_folder(folder: Path, mocks: Section, *, overwrite: bool) -> None:
    """Make sure that the folder will hold these mocks alone, and record their settings in it."""
    if folder.exists() and not folder.is_dir():
        raise QmleError(f"{folder}: it is a file; give --output a folder")
    settings = mocks.model_dump(mode="json")
    earlier = _earlier_footprint(folder / RECORD)
    globs = {RECORD, *_FOOTPRINTS.get(settings["kind"], _DELTAS).globs, *(earlier.globs if earlier else ())}
    found = sorted({path for pattern in globs for path in folder.glob(pattern) if not path.is_dir()})
    for path in found:
        name = path.relative_to(folder).as_posix()
        if earlier is None or not (name == RECORD or re.fullmatch(earlier.names, name)):
            raise QmleError(f"{path}: it is not from `qmle mock`; choose another folder")
    if found and not overwrite:
        raise QmleError(f"{folder}: it holds earlier mocks; choose another folder or add --overwrite")
    # The old record stays until the new one replaces it, so an interrupted run is still known as ours.
    for path in set(found) - {folder / RECORD}:
        try:
            path.unlink()
        except OSError as error:
            raise QmleError(f"{path}: cannot delete it: {error.strerror}") from None
    write_yaml(folder / RECORD, settings, _RECORD_TITLE)


def _earlier_footprint(record: Path) -> _Footprint | None:
    """That of the mocks which this record describes. None if `qmle mock` did not write it."""
    text = record.read_text(encoding="utf-8", errors="replace") if record.is_file() else ""
    if not text.startswith(_RECORD_TITLE):
        return None
    kind = re.search(r"^kind: (\w+)", text, re.MULTILINE)
    return _FOOTPRINTS.get(kind[1] if kind else "", _DELTAS)
