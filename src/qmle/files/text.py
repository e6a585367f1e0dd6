"""The one place where input files are opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from qmle.errors import QmleError
from qmle.files.foreign_formats import foreign_format

# The first bytes of gzip, bzip2 and xz files, and the function that opens each.
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of the plain characters.
_LOOKALIKES = (
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2212": "-", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'"}
)
_FORMAT_SUFFIXES = re.compile(r"(\.(fits?|fts|dat|txt|e?csv|tsv|ascii|spec|gz|bz2|xz))+$", re.IGNORECASE)
# A spreadsheet's failed cell, such as #N/A or #DIV/0!, begins with # but is not a comment.
_COMMENT = re.compile(r'\s*"?(%|//|!|#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?))')


class MissingFile(QmleError):
    """A file that was to be read does not exist."""


def read_text(path: Path) -> str:
    """The text of a file, whatever its compression, encoding and line ends."""
    content = read_bytes(path)
    if foreign := foreign_format(content):
        raise QmleError(f"{path}: {foreign.refusal}")
    text = decode(content)
    if text is None:
        raise QmleError(f"{path}: this is a binary file, where plain text is needed")
    return text


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The decompressed content of a file, or its first `most` bytes."""
    with open_bytes(path) as file:
        return file.read(most)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, and decompress it if its first bytes say so. A fault in reading raises `QmleError`."""
    decompressor = None
    try:
        with path.open("rb") as file:
            decompressor = _decompressor(file.peek(8))
            if decompressor is None:
                yield file
            else:
                with decompressor(file) as stream:
                    yield stream
    except FileNotFoundError:
        raise MissingFile(f"{path}: no such file or folder") from None
    except EOFError:
        raise QmleError(f"{path}: the compressed file is truncated; copy or make it again") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        # gzip and bz2 report damage as an OSError without the number that the system's own errors have.
        if decompressor is not None and getattr(error, "errno", None) is None:
            problem = f"the compressed file is damaged ({error}); copy or make it again"
        else:
            problem = f"cannot read it: {getattr(error, 'strerror', None) or error}"
        raise QmleError(f"{path}: {problem}") from None


def _decompressor(first_bytes: bytes) -> Callable[..., Any] | None:
    for signature, decompressor in _DECOMPRESSORS.items():
        if first_bytes.startswith(signature):
            return decompressor
    return None


def decode(content: bytes) -> str | None:
    """The text in some bytes, with plain line ends, spaces and signs. Binary content gives None."""
    text = _decode_any_encoding(content)
    if "\0" in text:
        return None
    if not text.isascii() or "\x1a" in text:
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_any_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    # In UTF-16 without a byte-order mark, nearly every second byte is zero, and none of the others is.
    even, odd = content[0:400:2], content[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 0 not in low and high.count(0) > 0.8 * len(high):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page, so a wrong guess touches only comments and names.
        return content.decode("cp1252", errors="replace")


def content_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are neither blank nor comments, stripped, each after its line number from 1."""
    stripped = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, line) for number, line in stripped if line and not is_comment(line)]


def is_comment(line: str) -> bool:
    """Whether a line begins with #, %, // or !, perhaps inside a spreadsheet's quotes."""
    return _COMMENT.match(line) is not None


def bare_name(path: Path) -> str:
    """A file's name without the suffixes of its format. `Path.stem` would cut J0100.5+2802 at its point."""
    return _FORMAT_SUFFIXES.sub("", path.name)


def printable(text: str) -> str:
    """The text with escapes for whatever cannot be printed or stored, such as a name that is not UTF-8."""
    if text.isprintable():
        return text
    # Python holds each undecodable byte of a file's name as the code point 0xDC00 + byte.
    escaped = re.sub(r"[\udc80-\udcff]", lambda match: f"\\x{ord(match[0]) - 0xDC00:02x}", text)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in escaped)


@contextmanager
def printable_refusals() -> Iterator[None]:
    """Pass the message of any `QmleError` that the block raises through `printable`."""
    try:
        yield
    except QmleError as error:
        raise QmleError(printable(str(error))) from None
