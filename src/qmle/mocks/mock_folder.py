"""The folder that `qmle mock` writes: claiming it, and the writers that all kinds of mocks share.

The folder's record, `mocks.yaml`, holds the settings of its mocks. An earlier set of mocks is known by its
record and by the names of its files, and no other file is ever deleted.
"""

import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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

MEAN_FLUX_REDSHIFTS = np.round(np.arange(1.5, 6.001, 0.01), 2)
"""The redshifts at which the true mean flux is tabulated."""
TRUTH_K = np.geomspace(1e-4, 0.5, 500)
"""The wavenumbers in s/km at which the true power is tabulated."""
_POWER_REDSHIFTS = np.round(np.arange(1.6, 5.401, 0.2), 1)

_RECORD = "mocks.yaml"
_RECORD_TITLE = "# Written by `qmle mock`. Give this file as --config to make the same spectra again.\n"


@dataclass(frozen=True)
class _Footprint:
    """The files that one kind of mocks has in its folder.

    Attributes:
        globs: the patterns of all files that these mocks would replace, or would be mixed up with.
        names: a regular expression for the files that these mocks write.
    """

    globs: tuple[str, ...]
    names: str


_DELTAS = _Footprint(("settings.yaml", "[!.]*.fits*"), r"settings\.yaml|delta-\d+\.fits")
_RAW = _Footprint(
    ("config.yaml", "mean_flux.txt", "sky_mask.txt", "[!.]*.fits*", "healpix/**/[!.]*", "truth/**/[!.]*"),
    r"config\.yaml|(mean_flux|sky_mask|truth/power)\.txt|(quasars|tile_quasars|dlas|truth/dlas)\.fits"
    r"|healpix/main/dark/\d+/\d+/(coadd|spectra)-main-dark-\d+\.fits"
    r"|truth/continua/continua-\d+\.fits|truth/deltas/delta-\d+\.fits\.gz",
)
_HIGH_RESOLUTION = _Footprint(
    ("settings.yaml", "sideband.yaml", "quasars.csv", "absorbers.csv", "spectra/**/[!.]*", "truth/**/[!.]*"),
    r"(settings|sideband)\.yaml|(quasars|absorbers|truth/absorbers)\.csv|truth/(power|metal_power|mean_flux)\.txt"
    r"|spectra/MOCK\d+(_[fe])?\.fits",
)
_SDSS = _Footprint(
    (
        *("settings.yaml", "true_continua.yaml", "quasars.csv", "absorbers.csv"),
        *("spectra/**/[!.]*", "truth/**/[!.]*"),
    ),
    r"(settings|true_continua)\.yaml|(quasars|absorbers|truth/absorbers)\.csv|truth/(power|mean_flux)\.txt"
    r"|spectra/spec-[48]\d{3}-5[57]500-\d{4}\.fits",
)


def claim_folder(folder: Path, mocks: MockSettings, *, overwrite: bool) -> None:
    """Make sure that the folder will hold these mocks alone, and record their settings in it."""
    if folder.exists() and not folder.is_dir():
        raise QmleError(f"{folder}: it is a file; give --output a folder")
    earlier = _earlier_footprint(folder / _RECORD)
    globs = {_RECORD, *_footprint_of(mocks.kind).globs}
    if earlier is not None:
        globs.update(earlier.globs)
    found = sorted({path for pattern in globs for path in folder.glob(pattern) if not path.is_dir()})
    for path in found:
        name = path.relative_to(folder).as_posix()
        if earlier is None or not (name == _RECORD or re.fullmatch(earlier.names, name)):
            raise QmleError(f"{path}: it is not from `qmle mock`; choose another folder")
    if found and not overwrite:
        raise QmleError(f"{folder}: it holds earlier mocks; choose another folder or add --overwrite")
    # The old record stays until the new one replaces it, so an interrupted run is still recognised.
    for path in set(found) - {folder / _RECORD}:
        try:
            path.unlink()
        except OSError as error:
            raise QmleError(f"{path}: cannot delete it: {error.strerror}") from None
    write_yaml(folder / _RECORD, mocks.model_dump(mode="json"), _RECORD_TITLE)


@contextmanager
def new_fits(path: Path) -> Iterator[fitsio.FITS]:
    """Yield an empty FITS file to write to, which appears at `path` once it is whole."""
    # CFITSIO reads brackets in a path as commands, so it writes to a scratch file of a plain name.
    with atomic_path(path) as partial, TemporaryDirectory() as scratch:
        plain = Path(scratch) / "mock.fits"
        with fitsio.FITS(str(plain), "rw") as file:
            yield file
        shutil.move(plain, partial)


def append_table(file: fitsio.FITS, name: str, columns: Mapping[str, Array], **header: Any) -> None:
    """Append a binary table, which may have no rows."""
    rows = len(next(iter(columns.values())))
    table = np.empty(rows, [(key, column.dtype, column.shape[1:]) for key, column in columns.items()])
    for key, column in columns.items():
        table[key] = column
    file.write_table(table, extname=name, header=header)


def write_lines(path: Path, lines: Sequence[str]) -> None:
    with atomic_path(path) as partial:
        partial.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def write_yaml(path: Path, mapping: Mapping[str, Any], title: str = "") -> None:
    with atomic_path(path) as partial:
        partial.write_text(title + yaml.safe_dump(mapping, sort_keys=False), encoding="utf-8")


def write_mean_flux(path: Path, mean_flux: Array) -> None:
    """Write a table for `input.mean_flux`, given the mean flux at MEAN_FLUX_REDSHIFTS."""
    rows = [f"{z:.2f} {flux:.8f}" for z, flux in zip(MEAN_FLUX_REDSHIFTS, mean_flux, strict=True)]
    write_lines(path, ["# z mean_flux", *rows])


def write_true_power(path: Path, metals: Metals | None, *, forest: bool = True) -> None:
    """Write the three parts of `true_power` in km/s, with a row for each z and k.

    `forest` is False for mocks without Lyα absorption, in which only the metals have any power.
    """
    power = true_power(metals, TRUTH_K, _POWER_REDSHIFTS)
    z, k = np.meshgrid(_POWER_REDSHIFTS, TRUTH_K, indexing="ij")
    if not forest:
        power = replace(power, forest=0 * power.forest, product=0 * power.product)
    table = np.stack([z, k, power.forest, power.metals, power.product], axis=-1)
    rows = [" ".join(f"{value:.7g}" for value in row) for row in table.reshape(-1, 5).tolist()]
    write_lines(path, ["# z k forest metals product", *rows])


def _earlier_footprint(record: Path) -> _Footprint | None:
    """The footprint of the mocks that this record describes. None if `qmle mock` did not write it."""
    text = record.read_text(encoding="utf-8", errors="replace") if record.is_file() else ""
    if not text.startswith(_RECORD_TITLE):
        return None
    kind = re.search(r"^kind: (\w+)", text, re.MULTILINE)
    return _footprint_of(kind[1] if kind else "")


def _footprint_of(kind: str) -> _Footprint:
    """The footprint for a value of the key `kind`. All kinds of forests of δ have the same one."""
    return {"desi_raw": _RAW, "high_resolution": _HIGH_RESOLUTION, "sdss": _SDSS}.get(kind, _DELTAS)
