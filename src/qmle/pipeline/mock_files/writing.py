"""What the writers of all kinds of mocks share."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fitsio
import numpy as np
import yaml

from qmle.io.atomic import atomic_path
from qmle.mocks.metals import Metals, true_power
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
