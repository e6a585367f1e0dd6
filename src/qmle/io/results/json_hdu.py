"""An HDU that holds one cell of JSON."""

import json
import math
from typing import Any

from astropy.io import fits

_BLOCK_BYTES = 2880


def json_hdu(name: str, content: Any) -> Any:
    """JSON escapes all that FITS cannot hold, so that users' text stays text."""
    text = json.dumps(content).encode()
    # Given a column of text, astropy takes 500 bytes and 5 µs for each letter. Raw bytes it just copies.
    header = fits.BinTableHDU.from_columns([fits.Column("JSON", "1A", array=["0"])], name=name).header
    header.update(NAXIS1=len(text), TFORM1=f"{len(text)}A")
    padding = bytes(-len(text) % _BLOCK_BYTES)
    return fits.BinTableHDU.fromstring(header.tostring().encode() + text + padding)


def read_json(file: Any, name: str) -> Any:
    """None if the file has no such HDU."""
    return json.loads(file[name].data["JSON"][0]) if name in file else None


def nan_as_null(number: float) -> float | None:
    """JSON has no NaN."""
    return number if math.isfinite(number) else None


def null_as_nan(stored: float | None) -> float:
    return math.nan if stored is None else stored
