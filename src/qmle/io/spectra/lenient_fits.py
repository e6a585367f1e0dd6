"""Open the files of data releases with astropy, which reads headers that break the standard."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.spectra.fits_header import read_header
from qmle.io.text import read_bytes


class LenientFits:
    def __init__(self, hdus: Any, content: bytes) -> None:
        self.hdus = hdus
        self._content = content

    def keywords(self, number: int, wanted: frozenset[str]) -> dict[str, str]:
        """As text, since astropy raises for a value that it cannot parse, such as `3,1`."""
        place = self.hdus[number].fileinfo()
        return read_header(self._content[place["hdrLoc"] : place["datLoc"]], wanted).keywords


@contextmanager
def open_leniently(path: Path) -> Iterator[LenientFits]:
    """The whole file is held in memory, so this is for files of one spectrum."""
    from astropy.io import fits  # Slow to import, and surveys never need it.

    content = read_bytes(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(content), ignore_missing_end=True, memmap=False) as hdus,
        ):
            yield LenientFits(hdus, content)
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, fits.VerifyError):
        raise QmleError(f"{path}: the FITS file is truncated or damaged; copy or make it again") from None
