"""Opening a FITS file only if it is whole, and reading its headers and plain tables quickly.

Only the few cards that matter are parsed, since parsing a whole header costs more than reading the data.
"""

import errno
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import fitsio
import numpy as np

from qmle.errors import QmleError
from qmle.files.text import open_bytes
from qmle.tables.column_names import label_unit, plain_name
from qmle.tables.keywords import as_number, comment_key
from qmle.units import Array

CARD_BYTES = 80
_KEY_BYTES = 8
# The cards that describe a table's columns, or an image's unit.
_FORMAT_KEYS = (b"TTYPE", b"TFORM", b"TDIM", b"TSCAL", b"TZERO", b"TUNIT", b"TUCD", b"BUNIT")
_VALUE_AND_COMMENT = re.compile(r"\s*(?:'((?:[^']|'')*)'|([^/]*))[^/]*/?(.*)", re.DOTALL)
# The TFORM of floats and integers, which lie in the file as NumPy would hold them.
_PLAIN_FORM = re.compile(r"([1-9]\d*)?[DEKJI]")
# The values of TZERO by which FITS stores unsigned integers and signed bytes. They are not a real scaling.
_ZEROS_OF_UNSIGNED = frozenset((0, -(2**7), 2**15, 2**31, 2**63))
# ESO's mark for wavelengths in air.
_AIR_UCD = "obs.atmos"


class DamagedFits(QmleError):
    """A file that cfitsio cannot follow to its end."""


@dataclass(frozen=True)
class Header:
    """The cards of one HDU that a reader needs."""

    keywords: dict[str, str]
    """The values and comments of the wanted cards, as `parse_cards` gives them."""
    format_cards: tuple[bytes, ...]
    """The cards that describe the columns. They stay unparsed, since the tables of a file share them."""


@dataclass(frozen=True, eq=False)
class TableFormat:
    """The columns of a table, and how to read them. The tables of one file usually share a format."""

    labels: list[str]
    """The columns' names as the file spells them."""
    names: list[str]
    """The columns' plain, lower-case names."""
    units: dict[str, str]
    array_columns: int
    """How many columns have an array in each cell."""
    plain_row: np.dtype[Any] | None
    """The dtype of a row, if NumPy can take the file's bytes as they are. Otherwise it is None."""
    is_scaled: bool = False
    """Whether TSCAL or TZERO changes the values of any column."""


class FitsFile:
    """An open FITS file, from `open_fits`. Each method takes the number of an HDU, counted from 0."""

    def __init__(self, path: Path, hdus: list[Any], wanted_keys: frozenset[str], raw: IO[bytes]) -> None:
        self.path = path
        self.hdus = hdus
        self.wanted_keys = wanted_keys
        self._raw = raw
        self._formats: dict[tuple[bytes, ...], TableFormat] = {}

    def is_image(self, number: int) -> bool:
        return bool(self.hdus[number].get_exttype() == "IMAGE_HDU")

    def header(self, number: int) -> Header:
        """The cards in `wanted_keys`, and those that describe the columns."""
        offsets = self.hdus[number].get_offsets()
        content = self._bytes_between(offsets["header_start"], offsets["data_start"])
        return read_header(content, self.wanted_keys)

    def table_format(self, number: int, header: Header) -> TableFormat:
        """The format of a table. It is worked out once for all tables that have the same columns."""
        if header.format_cards not in self._formats:
            with _refusing_damage(self.path):
                self._formats[header.format_cards] = _table_format(self.hdus[number], header)
        return self._formats[header.format_cards]

    def read_columns(self, number: int, table: TableFormat, only: Sequence[str] = ()) -> dict[str, Array]:
        """The columns by their plain names: all, or at least those in `only`.

        They may be read-only, and in the file's byte order.
        """
        hdu = self.hdus[number]
        with _refusing_damage(self.path):
            if table.is_scaled:
                # fitsio returns noise for a table with scaled integers, and gives no error.
                rows = self._read_by_astropy(number)
            elif only:
                labels = {name: table.labels[table.names.index(name)] for name in only}
                rows = hdu.read(columns=list(labels.values()), vstorage="object")
                return {name: rows[label] for name, label in labels.items()}
            elif table.plain_row is None:
                rows = hdu.read(vstorage="object")
            else:
                # This is three times as fast as fitsio, which works out the format anew for each table.
                start = hdu.get_offsets()["data_start"]
                size = hdu.get_nrows() * table.plain_row.itemsize
                rows = np.frombuffer(self._bytes_between(start, start + size), table.plain_row)
        return {name: rows[label] for name, label in zip(table.names, rows.dtype.names, strict=True)}

    def _read_by_astropy(self, number: int) -> Any:
        from astropy.io import fits  # Slow to import, and few runs need it.

        offsets = self.hdus[number].get_offsets()
        content = self._bytes_between(offsets["header_start"], offsets["data_end"])
        return fits.BinTableHDU.fromstring(content, uint=True).data

    def _bytes_between(self, start: int, stop: int) -> bytes:
        self._raw.seek(start)
        return self._raw.read(stop - start)


@contextmanager
def open_fits(path: Path, wanted_keys: frozenset[str]) -> Iterator[FitsFile]:
    """Open a FITS file, which may be compressed. Its headers will give the cards in `wanted_keys`.

    A file that is truncated or damaged raises `DamagedFits`.
    """
    with ExitStack() as stack:
        # cfitsio reads brackets and signs in a name as commands, and does not notice every cut in a gzip
        # stream. So it gets a link or an unpacked copy with a plain name. That is removed as soon as it is
        # open, so that a kill leaves nothing behind.
        with open_bytes(path) as source, tempfile.TemporaryDirectory(prefix="qmle-") as folder:
            plain = Path(folder) / "spectra.fits"
            is_compressed = not isinstance(source, io.BufferedReader)
            if is_compressed:
                _unpack(source, plain, path)
            else:
                plain.symlink_to(path.resolve())
            raw = stack.enter_context(plain.open("rb"))
            size = plain.stat().st_size
            try:
                with warnings.catch_warnings(action="ignore"):
                    fits = stack.enter_context(fitsio.FITS(str(plain)))
                    hdus = list(fits[:])
            except (OSError, ValueError, RuntimeError):
                hdus = []
        _check_whole(path, hdus, size)
        with _refusing_damage(path):
            yield FitsFile(path, hdus, wanted_keys, raw)


def _unpack(source: IO[bytes], plain: Path, path: Path) -> None:
    """Write the decompressed stream of the file at `path` to the temporary file `plain`."""
    try:
        with plain.open("wb") as target:
            shutil.copyfileobj(source, target, 2**20)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise QmleError(
            f"{path}: no room to unpack it in {tempfile.gettempdir()}; point TMPDIR at a larger folder"
        ) from None


def _check_whole(path: Path, hdus: list[Any], file_size: int) -> None:
    """Refuse a file that does not end where its last HDU does. cfitsio stops quietly at a damaged HDU."""
    if hdus:
        end = hdus[-1].get_offsets()["data_end"]
        if end == file_size:
            return
        # Either the last HDU's data are cut short, or one more HDU follows that cfitsio could not read.
        damaged = len(hdus) - 1 if end > file_size else len(hdus)
        where = f"in HDU {damaged}"
    else:
        where = "in a header"
    raise DamagedFits(f"{path}: the FITS file is truncated or damaged {where}; copy or make it again")


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Turn the errors of fitsio and NumPy into a `QmleError` that names the file."""
    try:
        yield
    except (OSError, ValueError) as error:
        reason = str(error).strip().split("\n")[0]
        raise QmleError(f"{path}: the FITS file is damaged ({reason}); copy or make it again") from None


def _table_format(hdu: Any, header: Header) -> TableFormat:
    cards = parse_cards(header.format_cards)
    labels = hdu.get_colnames()
    names = [plain_name(label) for label in labels]
    units = {}
    for number, (name, label) in enumerate(zip(names, labels, strict=True), 1):
        medium = "air" if _AIR_UCD in cards.get(f"TUCD{number}", "") else ""
        parts = (cards.get(f"TUNIT{number}", ""), label_unit(label), medium)
        units[name] = " ".join(part for part in parts if part)
    if len(set(labels)) < len(labels):
        # NumPy has no dtype for a row in which two columns share a name.
        return TableFormat(labels, names, units, array_columns=0, plain_row=None)

    row = np.dtype(hdu.get_rec_dtype(vstorage="object")[0])
    is_binary = hdu.get_exttype() == "BINARY_TBL"
    is_plain = (
        is_binary
        and not any(key.startswith(("TSCAL", "TZERO")) for key in cards)
        and all(_PLAIN_FORM.fullmatch(cards.get(f"TFORM{n + 1}", "")) for n in range(len(labels)))
    )
    return TableFormat(
        labels,
        names,
        units,
        array_columns=sum(row[n].shape != () or row[n].hasobject for n in range(len(row))),
        plain_row=row if is_plain else None,
        is_scaled=is_binary and _is_scaled(cards),
    )


def _is_scaled(cards: dict[str, str]) -> bool:
    scales = {as_number(value) for key, value in cards.items() if key.startswith("TSCAL")}
    zeros = {as_number(value) for key, value in cards.items() if key.startswith("TZERO")}
    return not (scales <= {1} and zeros <= _ZEROS_OF_UNSIGNED)


def read_header(header: bytes, wanted: frozenset[str]) -> Header:
    """Pick the `wanted` cards, and those that describe the columns, from the bytes of a header."""
    wanted_starts = _card_starts(wanted)
    cards, format_cards = [], []
    for card in np.frombuffer(header, f"S{CARD_BYTES}").tolist():
        start = card[:_KEY_BYTES].upper()
        if start.startswith(_FORMAT_KEYS):
            format_cards.append(card)
        elif start in wanted_starts:
            cards.append(card)
        elif start == b"END     ":
            break
        elif start == b"CONTINUE" and cards and b"&'" in cards[-1]:
            # A text that is too long for one card ends in &, and goes on in the next.
            cards.append(card)
    return Header(parse_cards(cards, wanted), tuple(format_cards))


@lru_cache(maxsize=8)
def _card_starts(keys: frozenset[str]) -> frozenset[bytes]:
    """The first eight bytes that a card of one of these keys may have.

    A longer key follows the word HIERARCH, although some writers just let it run on.
    """
    starts = {b"HIERARCH"}
    for key in keys:
        starts.add(key.encode().ljust(_KEY_BYTES)[:_KEY_BYTES])
    return frozenset(starts)


def parse_cards(cards: Sequence[bytes], wanted: frozenset[str] | None = None) -> dict[str, str]:
    """The value of each card as text, by its key. Without `wanted`, all keys are kept.

    Each card's comment is kept too, under `comment_key`, since units often stand there.
    """
    found: dict[str, str] = {}
    key = ""
    for card in cards:
        text = card.decode("latin-1")
        if text.startswith("CONTINUE"):
            if key in found:
                continuation, _ = _value_and_comment(text[_KEY_BYTES:])
                found[key] = found[key].removesuffix("&") + continuation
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
    value = bare if quoted is None else quoted.replace("''", "'")
    return value, comment
