"""Open a FITS file only if it is whole, and read its headers quickly."""

import errno
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fitsio

from qmle.errors import QmleError
from qmle.io.text import open_bytes

_CARD_BYTES = 80
_VALUE = re.compile(rb"=\s*(?:'([^']*)'|([^/]*))")


@dataclass(frozen=True)
class FitsFile:
    hdus: list[Any]
    wanted_keys: frozenset[str]
    _bytes: IO[bytes]

    def keywords(self, number: int) -> dict[str, str]:
        """The cards in `wanted_keys` and the units, as text.

        fitsio parses every card of a header, which costs more than reading the forest itself.
        """
        offsets = self.hdus[number].get_offsets()
        self._bytes.seek(offsets["header_start"])
        header = self._bytes.read(offsets["data_start"] - offsets["header_start"])
        found = {}
        for start in range(0, len(header), _CARD_BYTES):
            key = header[start : start + 8].rstrip().upper()
            if key == b"END":
                break
            if key == b"HIERARCH":
                key = header[start + 8 : start + _CARD_BYTES].partition(b"=")[0].strip().upper()
            if key.decode("latin-1") in self.wanted_keys or key.startswith((b"TUNIT", b"BUNIT")):
                value = _VALUE.search(header, start + 8, start + _CARD_BYTES)
                if value:
                    found[key.decode("latin-1")] = (value[1] or value[2] or b"").decode("latin-1").strip()
        return found


@contextmanager
def open_fits(path: Path, wanted_keys: frozenset[str]) -> Iterator[FitsFile]:
    """cfitsio stops quietly at a damaged HDU, so the last good one must end where the file does."""
    with ExitStack() as stack:
        # cfitsio reads brackets and signs in a name as commands, and does not notice every cut in a gzip
        # stream. It gets a plain name and plain bytes. Both are unlinked once open, so a kill leaves nothing.
        with open_bytes(path) as source, tempfile.TemporaryDirectory(prefix="qmle-") as folder:
            plain = Path(folder) / "spectra.fits"
            if isinstance(source, io.BufferedReader):
                plain.symlink_to(path.resolve())
            else:
                _unpack(source, plain, path)
            raw = stack.enter_context(plain.open("rb"))
            size = plain.stat().st_size
            try:
                with warnings.catch_warnings(action="ignore"):
                    hdus = list(stack.enter_context(fitsio.FITS(str(plain)))[:])
            except (OSError, ValueError, RuntimeError):
                hdus = []
        end = hdus[-1].get_offsets()["data_end"] if hdus else 0
        if end != size or not hdus:
            where = f"in HDU {len(hdus) - (end > size)}" if hdus else "in a header"
            raise QmleError(f"{path}: the FITS file is truncated or damaged {where}; copy or make it again")
        try:
            yield FitsFile(hdus, wanted_keys, raw)
        except (OSError, ValueError) as error:
            reason = str(error).strip().split("\n")[0]
            raise QmleError(f"{path}: the FITS file is damaged ({reason}); copy or make it again") from None


def _unpack(source: IO[bytes], plain: Path, path: Path) -> None:
    try:
        with plain.open("wb") as target:
            shutil.copyfileobj(source, target, 2**20)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise QmleError(
            f"{path}: no room to unpack it in {tempfile.gettempdir()}; point TMPDIR at a larger folder"
        ) from None
