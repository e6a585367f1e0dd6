"""Reading the binary tables of a small FITS file straight from its bytes.

`open_fits` takes 21 ms for one of SDSS's files, for the 236 columns of its second table, and this takes 2 ms.
An estimate reads each file up to five times. Every other kind of file is opened by `fits_file.py`.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from qmle.tables.column_names import plain_name
from qmle.tables.fits_file import CARD_BYTES, DamagedFits, parse_cards, read_header
from qmle.tables.keywords import as_number
from qmle.units import Array

_BLOCK_BYTES = 2880
_END_CARD = b"END".ljust(CARD_BYTES)
_SHAPE_KEYS = frozenset(("XTENSION", "BITPIX", "NAXIS", "NAXIS1", "NAXIS2", "NAXIS3", "PCOUNT"))
_FORM = re.compile(r"(\d*)([LXBIJKAEDCMPQ]).*")
_NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
# The bytes of one element of the kinds that are passed over: logical, bit, complex and variable-length.
_OTHER_BYTES = {"L": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}


@dataclass(frozen=True, eq=False)
class _RowFormat:
    """The row of a binary table. Its dtype has a field for each column of one number or one text."""

    dtype: np.dtype[Any]
    scalings: dict[str, tuple[float, float]]
    """TSCAL and TZERO, for the columns that have either."""


@dataclass(frozen=True, eq=False)
class SmallHdu:
    """One HDU of a file that is held in memory."""

    keywords: dict[str, str]
    data: bytes
    row_format: _RowFormat | None
    """None unless the HDU is a binary table."""

    @property
    def names(self) -> tuple[str, ...]:
        """The plain names of the columns that hold one number or one text in each row."""
        return () if self.row_format is None else self.row_format.dtype.names or ()

    def columns(self, wanted: Collection[str]) -> dict[str, Array]:
        """Those of the `wanted` columns that are among `names`. They may be read-only and big-endian."""
        if self.row_format is None:
            return {}
        rows = np.frombuffer(self.data, self.row_format.dtype)
        columns = {name: rows[name] for name in self.names if name in wanted}
        for name in columns.keys() & self.row_format.scalings.keys():
            scale, zero = self.row_format.scalings[name]
            columns[name] = columns[name].astype(float) * scale + zero
        return columns


def split_hdus(content: bytes, path: Path, keys: frozenset[str]) -> list[SmallHdu]:
    """The HDUs in a file's `content`, each with its cards in `keys`. Raises `DamagedFits`."""
    hdus: list[SmallHdu] = []
    start = 0
    while start < len(content):
        try:
            hdu, start = _hdu_at(content, start, keys | _SHAPE_KEYS)
        except (KeyError, ValueError):
            raise DamagedFits(
                f"{path}: the FITS file is truncated or damaged in HDU {len(hdus)}; copy or make it again"
            ) from None
        hdus.append(hdu)
    return hdus


def _hdu_at(content: bytes, start: int, keys: frozenset[str]) -> tuple[SmallHdu, int]:
    """The HDU that begins at the byte `start`, and the byte at which the next begins."""
    end_card = content.index(_END_CARD, start)
    while end_card % CARD_BYTES:
        end_card = content.index(_END_CARD, end_card + 1)
    header = read_header(content[start:end_card], keys)
    cards = header.keywords
    axes = [int(cards[f"NAXIS{axis}"]) for axis in range(1, int(cards["NAXIS"]) + 1)]
    size = abs(int(cards["BITPIX"])) // 8 * int(np.prod(axes)) if axes else 0
    heap = int(cards.get("PCOUNT", 0))
    data_start = _whole_blocks(end_card + CARD_BYTES)
    stop = data_start + _whole_blocks(size + heap)
    if min(size, heap) < 0 or stop > len(content):
        raise ValueError("the data are cut short")
    row_format = _row_format(header.format_cards) if cards.get("XTENSION") == "BINTABLE" else None
    if row_format is not None and row_format.dtype.itemsize != int(cards["NAXIS1"]):
        raise ValueError("the columns do not fill a row")
    return SmallHdu(cards, content[data_start : data_start + size], row_format), stop


def _whole_blocks(size: int) -> int:
    return size + -size % _BLOCK_BYTES


@lru_cache(maxsize=256)
def _row_format(format_cards: tuple[bytes, ...]) -> _RowFormat:
    cards = parse_cards(format_cards)
    fields: dict[str, tuple[str, int]] = {}
    scalings = {}
    offset = 0
    for number in range(1, 1 + sum(key.startswith("TFORM") for key in cards)):
        form = _FORM.fullmatch(cards[f"TFORM{number}"])
        if form is None:
            raise ValueError("a column has an unknown format")
        repeat, kind = int(form[1] or 1), form[2]
        name = plain_name(cards.get(f"TTYPE{number}", "")) or str(number)
        if kind == "A":
            if repeat:
                fields[name] = (f"S{repeat}", offset)
            offset += repeat
        elif kind in _NUMBER_TYPES:
            if repeat == 1:
                fields[name] = (_NUMBER_TYPES[kind], offset)
            offset += repeat * np.dtype(_NUMBER_TYPES[kind]).itemsize
        else:
            offset += int(np.ceil(repeat * _OTHER_BYTES[kind]))
        scale, zero = (as_number(cards.get(f"{key}{number}", "")) for key in ("TSCAL", "TZERO"))
        if scale not in (None, 1) or zero:
            scalings[name] = (1.0 if scale is None else scale, zero or 0.0)
    formats, offsets = [form for form, _ in fields.values()], [place for _, place in fields.values()]
    dtype = np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": offset})
    return _RowFormat(dtype, scalings)
