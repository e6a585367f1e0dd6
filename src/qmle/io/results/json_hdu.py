"""An HDU that holds one cell of JSON."""

import json
from typing import Any

from astropy.io import fits


def json_hdu(name: str, content: Any) -> Any:
    """JSON escapes all that FITS cannot hold, so that users' text stays text."""
    text = json.dumps(content)
    return fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A", array=[text])], name=name)


def read_json(file: Any, name: str) -> Any:
    """None if the file has no such HDU."""
    return json.loads(file[name].data["JSON"][0]) if name in file else None
