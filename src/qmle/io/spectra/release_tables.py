"""High-resolution spectra that are released as ESO's tables of one row: XQ-100 and UVES SQUAD."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.io.spectra.keywords import as_text
from qmle.io.spectra.lenient_fits import open_leniently
from qmle.io.spectra.record import Record
from qmle.io.text import bare_name
from qmle.io.text_table import plain_name
from qmle.units import Array

_LAYOUT_BY_ERROR = {"err_flux": "XQ-100 table", "err": "UVES SQUAD table"}
_SQUAD_GOOD_STATUS = 1
# The brightest tenth of a normalised spectrum's pixels begins in this range, even in a thick forest.
_NORMALISED_LEVELS = (0.4, 1.6)
# A table of one spectrum is far smaller. Larger files are surveys, which must be whole.
_LARGEST_FILE_BYTES = 64 * 2**20


def as_release_table(record: Record) -> Record:
    """The record with what its release is known to mean, or unchanged if it is of neither release."""
    columns = dict(record.columns)
    error = next((name for name in _LAYOUT_BY_ERROR if name in columns), None)
    if error is None or not columns.keys() >= {"wave", "flux"}:
        return record
    has_continuum = "continuum" in columns
    if has_continuum and "status" in columns:
        columns["status"] = columns["status"] != _SQUAD_GOOD_STATUS
    return replace(
        record,
        layout=_LAYOUT_BY_ERROR[error] if has_continuum else record.layout,
        columns=columns,
        # The archive names its files by date, and the arms of a quasar share OBJECT.
        quasar_name=as_text(record.keywords.get("OBJECT", "")),
        flux_is_normalised=_is_normalised(record, error) if has_continuum else None,
        mask_marks_bad=has_continuum,
    )


def _is_normalised(record: Record, error: str) -> bool:
    """SQUAD's flux is, and XQ-100's is not. CONTNORM, or else a level that fits only one, overrules that."""
    stated = as_text(record.keywords.get("CONTNORM", "")).upper()
    if stated in ("T", "F"):
        return stated == "T"
    flux, noise, continuum = (np.asarray(record.columns[name]) for name in ("flux", error, "continuum"))
    if all(column.dtype.kind == "f" and column.shape == flux.shape for column in (flux, noise, continuum)):
        usable = np.isfinite(flux) & (noise > 0) & (continuum > 0)
        as_it_is = _has_normalised_level(flux[usable], noise[usable])
        divided = _has_normalised_level(flux[usable] / continuum[usable], noise[usable] / continuum[usable])
        if as_it_is != divided:
            return as_it_is
    return error == "err"


def _has_normalised_level(flux: Array, error: Array) -> bool:
    if not len(flux):
        return False
    level = np.percentile(flux[error <= np.median(error)], 90)
    return bool(_NORMALISED_LEVELS[0] < level < _NORMALISED_LEVELS[1])


def read_irregular_release_table(path: Path, keys: frozenset[str]) -> Record | None:
    """Such a table from a file that only astropy can open. None for any other file."""
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        return None
    try:
        with open_leniently(path) as file:
            table = file.hdus[1]
            if len(file.hdus) != 2 or len(table.data) != 1:
                return None
            columns = {plain_name(label): np.array(table.data[label][0]) for label in table.columns.names}
            record = Record(
                source=f"{path}, HDU 1, row 1",
                layout="FITS table with a spectrum a row",
                columns={name: values for name, values in columns.items() if values.ndim == 1},
                units={plain_name(column.name): column.unit or "" for column in table.columns},
                keywords=file.keywords(0, keys) | file.keywords(1, keys),
                file_name=bare_name(path),
            )
    except QmleError:
        return None
    release = as_release_table(record)
    return None if release is record else release
