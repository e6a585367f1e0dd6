"""Opening a FITS file only if it is whole, and reading its headers and plain tables quickly."""

import errno
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import fitsio
import numpy as np

from qmle.errors import QmleError
from qmle.files.text import open_bytes
from qmle.tables.keywords import as_number, comment_key
from qmle.tables.text_table import label_unit, plain_name
from qmle.units import Array

# MERGED: The few cards of a FITS header that matter. Parsing them all costs more than reading the data.

_KEY_BYTES = 8
# The cards that describe a table's columns, or an image's unit.
_FORMAT_KEYS = (b"TTYPE", b"TFORM", b"TDIM", b"TSCAL", b"TZERO", b"TUNIT", b"TUCD", b"BUNIT")
_VALUE_AND_COMMENT = re.compile(r"\s*(?:'((?:[^']|'')*)'|([^/]*))[^/]*/?(.*)", re.DOTALL)


@dataclass(frozen=True)
class Header:
    keywords: dict[str, str]
    """The wanted cards, as text."""
    format_cards: tuple[bytes, ...]
    """Unparsed, since the tables of a file share them. See `parse_cards`."""


def read_header(header: bytes, wanted: frozenset[str]) -> Header:
    padded = _padded(wanted)
    cards, format_cards = [], []
    for card in np.frombuffer(header, "S80").tolist():
        start = card[:_KEY_BYTES].upper()
        if start.startswith(_FORMAT_KEYS):
            format_cards.append(card)
        elif start in padded:
            cards.append(card)
        elif start == b"END     ":
            break
        elif start == b"CONTINUE" and cards and b"&'" in cards[-1]:
            cards.append(card)
    return Header(parse_cards(cards, wanted), tuple(format_cards))


def parse_cards(
    cards: list[bytes] | tuple[bytes, ...], wanted: frozenset[str] | None = None
) -> dict[str, str]:
    """Each card's value under its key, and its comment under `comment_key`, since units stand there."""
    found: dict[str, str] = {}
    key = ""
    for card in cards:
        text = card.decode("latin-1")
        if text.startswith("CONTINUE"):
            if key in found:
                found[key] = found[key].removesuffix("&") + _value_and_comment(text[_KEY_BYTES:])[0]
            continue
        name, equals, rest = text.partition("=")
        key = name.upper().removeprefix("HIERARCH").strip()
        if equals and (wanted is None or key in wanted):
            found[key], found[comment_key(key)] = _value_and_comment(rest)
    return {key: value.strip() for key, value in found.items()}


def _value_and_comment(text: str) -> tuple[str, str]:
    match = _VALUE_AND_COMMENT.match(text)
    assert match is not None  # Every part of the pattern may be empty.
    quoted, bare, comment = match.groups()
    return (bare if quoted is None else quoted.replace("''", "'")), comment


@lru_cache(maxsize=8)
def _padded(keys: frozenset[str]) -> frozenset[bytes]:
    """How the cards of these keys may begin. A long key follows HIERARCH, or some writers let it run on."""
    starts = {b"HIERARCH"}
    for key in keys:
        starts.add(key.encode().ljust(_KEY_BYTES)[:_KEY_BYTES])
    return frozenset(starts)


# MERGED: Open a FITS file only if it is whole, and read its headers and plain tables quickly.

# Floats and integers, which lie in the file as NumPy would hold them.
_PLAIN_FORM = re.compile(r"([1-9]\d*)?[DEKJI]")
# The offsets by which FITS stores integers of the other signedness.
_ZEROS_OF_UNSIGNED = frozenset((0, -(2**7), 2**15, 2**31, 2**63))
# ESO's mark for wavelengths in air.
_AIR_UCD = "obs.atmos"


class DamagedFits(QmleError):
    """A file that cfitsio cannot follow to its end."""


@dataclass(frozen=True, eq=False)
class TableFormat:
    """What the tables of a file usually share."""

    labels: list[str]
    names: list[str]
    units: dict[str, str]
    array_columns: int
    """How many columns have an array in each cell."""
    plain_row: np.dtype[Any] | None
    """The bytes of a row, if they need no conversion."""
    is_scaled: bool = False


class FitsFile:
    def __init__(self, path: Path, hdus: list[Any], wanted_keys: frozenset[str], raw: IO[bytes]) -> None:
        self.path = path
        self.hdus = hdus
        self.wanted_keys = wanted_keys
        self._raw = raw
        self._formats: dict[tuple[bytes, ...], TableFormat] = {}

    def is_image(self, number: int) -> bool:
        return bool(self.hdus[number].get_exttype() == "IMAGE_HDU")

    def header(self, number: int) -> Header:
        offsets = self.hdus[number].get_offsets()
        self._raw.seek(offsets["header_start"])
        return read_header(self._raw.read(offsets["data_start"] - offsets["header_start"]), self.wanted_keys)

    def table_format(self, number: int, header: Header) -> TableFormat:
        if header.format_cards not in self._formats:
            with refusing_damage(self.path):
                self._formats[header.format_cards] = _table_format(self.hdus[number], header)
        return self._formats[header.format_cards]

    def read_columns(self, number: int, table: TableFormat) -> dict[str, Array]:
        """The columns by their plain names. They may be read-only, and in the file's byte order."""
        hdu = self.hdus[number]
        with refusing_damage(self.path):
            if table.is_scaled:
                rows = self._read_by_astropy(number)
            elif table.plain_row is None:
                rows = hdu.read(vstorage="object")
            else:
                # Three times as fast as through fitsio, which works out the format anew for each table.
                self._raw.seek(hdu.get_offsets()["data_start"])
                content = self._raw.read(hdu.get_nrows() * table.plain_row.itemsize)
                rows = np.frombuffer(content, table.plain_row)
        return {name: rows[label] for name, label in zip(table.names, rows.dtype.names, strict=True)}

    def _read_by_astropy(self, number: int) -> Any:
        """fitsio returns noise for a table with scaled integers, and gives no error."""
        from astropy.io import fits  # Slow to import, and few runs need it.

        offsets = self.hdus[number].get_offsets()
        self._raw.seek(offsets["header_start"])
        content = self._raw.read(offsets["data_end"] - offsets["header_start"])
        return fits.BinTableHDU.fromstring(content, uint=True).data


def _table_format(hdu: Any, header: Header) -> TableFormat:
    cards = parse_cards(header.format_cards)
    labels = hdu.get_colnames()
    names = [plain_name(label) for label in labels]
    units = {}
    for number, (name, label) in enumerate(zip(names, labels, strict=True), 1):
        medium = "air" if _AIR_UCD in cards.get(f"TUCD{number}", "") else ""
        parts = (cards.get(f"TUNIT{number}", ""), label_unit(label), medium)
        units[name] = " ".join(filter(None, parts))
    if len(set(labels)) < len(labels):
        return TableFormat(labels, names, units, array_columns=0, plain_row=None)

    row = np.dtype(hdu.get_rec_dtype(vstorage="object")[0])
    is_binary = hdu.get_exttype() == "BINARY_TBL"
    is_plain = (
        is_binary
        and not any(key.startswith(("TSCAL", "TZERO")) for key in cards)
        and all(_PLAIN_FORM.fullmatch(cards.get(f"TFORM{n + 1}", "")) for n in range(len(labels)))
    )
    array_columns = sum(row[n].shape != () or row[n].hasobject for n in range(len(row)))
    return TableFormat(
        labels, names, units, array_columns, row if is_plain else None, is_binary and _is_scaled(cards)
    )


def _is_scaled(cards: dict[str, str]) -> bool:
    scales = {as_number(value) for key, value in cards.items() if key.startswith("TSCAL")}
    zeros = {as_number(value) for key, value in cards.items() if key.startswith("TZERO")}
    return not (scales <= {1} and zeros <= _ZEROS_OF_UNSIGNED)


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
            raise DamagedFits(f"{path}: the FITS file is truncated or damaged {where}; copy or make it again")
        with refusing_damage(path):
            yield FitsFile(path, hdus, wanted_keys, raw)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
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
