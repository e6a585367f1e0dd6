"""The building blocks of the FITS files that qmle writes: tables, images, cells of JSON and units."""

import gzip
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.files.atomic import atomic_path
from qmle.units import Array

K_UNIT = "s km-1"
POWER_UNIT = "km s-1"
COVARIANCE_UNIT = "km2 s-2"
_FITS_BLOCK_BYTES = 2880

ValuesAndUnit = tuple[Array, str]
"""A column's values, and their unit as FITS writes it. The unit of a pure number is empty."""
HeaderCard = tuple[str, Any, str]
"""A keyword, its value and a comment."""


def write_hdus(path: Path, hdus: list[Any]) -> None:
    """Write a FITS file with checksums, which appears only once it is whole. A .gz file is compressed."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        whole = fits.HDUList([fits.PrimaryHDU(), *hdus])
        if path.suffix.lower() != ".gz":
            whole.writeto(file, checksum=True)
            return
        plain = io.BytesIO()
        whole.writeto(plain, checksum=True)
        file.write(gzip.compress(plain.getbuffer(), mtime=0))


def table_hdu(name: str, columns: Mapping[str, ValuesAndUnit], cards: Sequence[HeaderCard] = ()) -> Any:
    """A binary table whose columns are all in double precision."""
    fields = [fits.Column(key, "D", unit or None, array=values) for key, (values, unit) in columns.items()]
    return fits.BinTableHDU.from_columns(fields, fits.Header(list(cards)), name=name)


def image_hdu(name: str, values: Array, unit: str = "") -> Any:
    return fits.ImageHDU(values, fits.Header({"BUNIT": unit} if unit else {}), name)


def json_hdu(name: str, content: Any) -> Any:
    """A table with one cell of JSON. JSON escapes all that FITS cannot hold, so users' text survives."""
    text = json.dumps(content).encode()
    # Given a column of text, astropy takes 500 bytes and 5 µs for each letter. Raw bytes it just copies.
    header = fits.BinTableHDU.from_columns([fits.Column("JSON", "1A", array=["0"])], name=name).header
    header.update(NAXIS1=len(text), TFORM1=f"{len(text)}A")
    padding = bytes(-len(text) % _FITS_BLOCK_BYTES)
    return fits.BinTableHDU.fromstring(header.tostring().encode() + text + padding)


def read_json(file: Any, name: str) -> Any:
    """The content that `json_hdu` stored in an open file, or None if the file has no such HDU."""
    return json.loads(file[name].data["JSON"][0]) if name in file else None


def native_floats(data: Array) -> Array:
    """A copy of an image or a column in the machine's own byte order. FITS is big-endian."""
    return np.array(data, dtype=float)


def nan_as_null(number: float) -> float | None:
    """The number as JSON can hold it, with None for a NaN or an infinity."""
    return number if math.isfinite(number) else None


def null_as_nan(stored: float | None) -> float:
    return math.nan if stored is None else stored


def card_text(text: str) -> str:
    """Users' text with escapes for all but printable ASCII, which is all that a header card can hold."""
    return text.encode("unicode_escape").decode("ascii")
