"""Table 1: the PD13 form fitted to two published power spectra (paper, section 3.2)."""

import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np
from astropy.table import Table

from qmle.errors import QmleError
from qmle.files.atomic import atomic_path
from qmle.files.text import content_lines, read_text
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.theory.fiducial_fit import BOUNDS, fit_pd13
from qmle.units import Array

# MERGED: The two published power spectra behind Table 1. They belong to their authors, and come from CDS.

_CDS = "https://cdsarc.cds.unistra.fr/ftp/J"
_MOST_BYTES = 10**6


@dataclass(frozen=True)
class Published:
    url: str
    columns: tuple[str, ...]
    rows: int
    dimensionless: bool
    """Whether the power and its error are kP/π."""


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
    """The file appears only if its columns are right."""
    try:
        with urllib.request.urlopen(table.url, timeout=60) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, HTTPException) as error:
        raise QmleError(f"cannot download {table.url} ({error}); save it as {path} yourself") from None
    _parse(table, content.decode("latin-1"), table.url)
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def read_published(table: Published, path: Path) -> Array:
    """Rows k (s/km), z, P and its statistical error (km/s)."""
    return _parse(table, read_text(path), str(path))


def _parse(table: Published, text: str, source: str) -> Array:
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
    if not np.all((k > 0) & (k < 1) & (z > 1) & (z < 6) & (error > 0) & np.isfinite(power)):
        raise QmleError(f"{source}: its values are out of range; it must hold {wanted}")
    scale = np.pi / k if table.dimensionless else 1
    return np.array([k, z, power * scale, error * scale])


# MERGED: Table 1: the PD13 form fitted to published power spectra (paper, section 3.2).


def table1(inputs: Inputs, paper: Numbers) -> Outcome:
    data = np.hstack([read_published(table, inputs.path(name)) for name, table in TABLES.items()])
    fits = {"without": fit_pd13(*data, lorentzian=False), "with": fit_pd13(*data)}
    rows = []
    for name, fit in fits.items():
        parameters = [getattr(fit.fiducial, parameter) for parameter in BOUNDS]
        rows.append((f"{name} Lorentzian", *parameters, fit.chi2 / fit.dof, fit.dof))
    table = Table(rows=rows, names=("fit", *BOUNDS, "reduced_chi2", "dof"), units={"k1": "s/km"})

    claims = []
    for parameter, printed in paper["parameters"].items():
        claims.append(_to_printed_digits(parameter, printed, getattr(fits["with"].fiducial, parameter)))
    for name, fit in fits.items():
        text = f"reduced chi2 {name} the Lorentzian"
        claims.append(_to_printed_digits(text, paper["reduced_chi2"][name], fit.chi2 / fit.dof))
    return Outcome(claims, tables={"table1": table})


def _to_printed_digits(name: str, printed: str, ours: float) -> Claim:
    decimals = len(printed.partition(".")[2])
    return Claim(name, float(printed), ours, 0.5 / 10**decimals, "half of the last printed digit")
