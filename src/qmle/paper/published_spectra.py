"""The two published power spectra behind Table 1. They belong to their authors, and come from CDS.

Snakemake imports this module whenever it parses the workflow, so it must not import the studies.
"""

import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.files.text import content_lines, read_text
from qmle.units import Array

_CDS = "https://cdsarc.cds.unistra.fr/ftp/J"
_MOST_BYTES_DOWNLOADED = 10**6


@dataclass(frozen=True)
class Published:
    """Where a published table is found, and what its file must hold."""

    url: str
    columns: tuple[str, ...]
    rows: int
    dimensionless: bool
    """Whether the table gives the power and its error as kP/π, rather than in km/s."""


TABLES = {
    # Palanque-Delabrouille et al. (2013)
    "pd13_table5a": Published(
        f"{_CDS}/A+A/559/A85/table5a.dat",
        ("nz", "nk", "z", "k", "power", "error", "noise", "metals", "systematic"),
        rows=384,
        dimensionless=False,
    ),
    # Walther et al. (2018)
    "walther_table5": Published(
        f"{_CDS}/ApJ/852/22/table5.dat", ("z", "k", "power", "error"), rows=198, dimensionless=True
    ),
}


def download(table: Published, path: Path) -> None:
    """Fetch a table from CDS. It is saved at `path` only if it has the expected rows and columns."""
    try:
        with urllib.request.urlopen(table.url, timeout=60) as response:
            content = response.read(_MOST_BYTES_DOWNLOADED)
    except (OSError, HTTPException) as error:
        raise QmleError(f"cannot download {table.url} ({error}); save it as {path} yourself") from None
    _parse(table, content.decode("latin-1"), table.url)
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def read_published(table: Published, path: Path) -> Array:
    """Read a saved table as four rows: k in s/km, z, and P and its statistical error in km/s."""
    return _parse(table, read_text(path), str(path))


def _parse(table: Published, text: str, source: str) -> Array:
    """Check the text of a table, and return what `read_published` does. Messages call it `source`."""
    wanted = f"{table.rows} rows of {', '.join(table.columns)}, as in {table.url}"
    rows = []
    for number, line in content_lines(text):
        try:
            rows.append([float(cell) for cell in line.replace("|", " ").split()])
        except ValueError:
            raise QmleError(f"{source}, line {number}: not a row of numbers; it must hold {wanted}") from None
    if len(rows) != table.rows or any(len(row) != len(table.columns) for row in rows):
        raise QmleError(f"{source}: it must hold {wanted}")
    columns = dict(zip(table.columns, np.array(rows).T, strict=True))
    k, z, power, error = (columns[name] for name in ("k", "z", "power", "error"))
    plausible = (k > 0) & (k < 1) & (z > 1) & (z < 6) & (error > 0) & np.isfinite(power)
    if not plausible.all():
        raise QmleError(f"{source}: its values are out of range; it must hold {wanted}")
    scale = np.pi / k if table.dimensionless else 1
    return np.array([k, z, power * scale, error * scale])
