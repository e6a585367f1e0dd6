"""The folder of a set of mocks: its record, its tables, and how an earlier set gives way."""

import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fitsio
import numpy as np
import yaml

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.mocks.contaminants import true_power
from qmle.mocks.mock_settings import Metals, MockSettings
from qmle.units import Array

TRUTH_REDSHIFTS = np.round(np.arange(1.5, 6.001, 0.01), 2)
_POWER_REDSHIFTS = np.round(np.arange(1.6, 5.401, 0.2), 1)
TRUTH_K = np.geomspace(1e-4, 0.5, 500)


@contextmanager
def new_fits(path: Path) -> Iterator[fitsio.FITS]:
    """An empty FITS file, which appears at `path` once it is whole."""
    # CFITSIO reads brackets in a path as commands, so it writes to a scratch file of a plain name.
    with atomic_path(path) as partial, TemporaryDirectory() as scratch:
        plain = Path(scratch) / "mock.fits"
        with fitsio.FITS(str(plain), "rw") as file:
            yield file
        shutil.move(plain, partial)


def write_table(file: fitsio.FITS, name: str, columns: Mapping[str, Array], **header: Any) -> None:
    """Append a binary table, which may have no rows."""
    rows = len(next(iter(columns.values())))
    table = np.empty(rows, [(key, column.dtype, column.shape[1:]) for key, column in columns.items()])
    for key, column in columns.items():
        table[key] = column
    file.write_table(table, extname=name, header=header)


def write_text(path: Path, lines: Sequence[str]) -> None:
    with atomic_path(path) as partial:
        partial.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def write_yaml(path: Path, mapping: Mapping[str, Any], title: str = "") -> None:
    with atomic_path(path) as partial:
        partial.write_text(title + yaml.safe_dump(mapping, sort_keys=False), encoding="utf-8")


def write_mean_flux(path: Path, mean_flux: Array) -> None:
    """A table for `input.mean_flux`, given the mean flux at TRUTH_REDSHIFTS."""
    rows = [f"{z:.2f} {flux:.8f}" for z, flux in zip(TRUTH_REDSHIFTS, mean_flux, strict=True)]
    write_text(path, ["# z mean_flux", *rows])


def write_true_power(path: Path, metals: Metals | None, *, forest: bool = True) -> None:
    """The three parts of `true_power` in km/s, a row for each z and k."""
    power = true_power(metals, TRUTH_K, _POWER_REDSHIFTS)
    z, k = np.meshgrid(_POWER_REDSHIFTS, TRUTH_K, indexing="ij")
    table = np.stack([z, k, forest * power.forest, power.metals, forest * power.product], axis=-1)
    rows = [" ".join(f"{value:.7g}" for value in row) for row in table.reshape(-1, 5).tolist()]
    write_text(path, ["# z k forest metals product", *rows])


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


def claim_folder(folder: Path, mocks: MockSettings, *, overwrite: bool) -> None:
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
