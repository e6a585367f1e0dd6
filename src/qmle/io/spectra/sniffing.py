"""Tell what a file is from its first bytes."""

import re
from enum import Enum, auto
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.io.spectra.columns import names_wavelength
from qmle.io.spectra.file_lists import is_file_list
from qmle.io.spectra.lyspeq_binary import is_lyspeq_binary
from qmle.io.text import content_lines, decode
from qmle.io.text_table import parse_table

HEAD_BYTES = 32_768
_FITS_NAME = re.compile(r".*\.(fits?|fts)(\.\w+)?", re.IGNORECASE)
_COMPANION_NAME = re.compile(r"(delta_)?attributes.*|rejection_log.*|continuum_chi2_catalog.*", re.IGNORECASE)
# Columns of the tables of power that lyspeq and qmle write.
_RESULT_WORDS = frozenset(("thetap", "p_fid"))
_PROSE_SUFFIXES = (".md", ".rst", ".log", ".py", ".sh", ".ini", ".yaml", ".yml", ".json", ".config", ".param")


class Kind(Enum):
    FITS = auto()
    LYSPEQ_BINARY = auto()
    FILE_LIST = auto()
    TEXT = auto()
    UNKNOWN = auto()


def kind_of(head: bytes) -> Kind:
    if head and b"SIMPLE  =".startswith(head[:9]):
        return Kind.FITS
    if is_lyspeq_binary(head):
        return Kind.LYSPEQ_BINARY
    text = decode(head)
    if not text:
        return Kind.UNKNOWN
    return Kind.FILE_LIST if is_file_list(text) else Kind.TEXT


def is_companion(path: Path) -> bool:
    """Hidden files, and what picca and qsonic write beside the deltas."""
    return path.name.startswith(".") or bool(_COMPANION_NAME.fullmatch(path.name))


def may_hold_spectra(path: Path, head: bytes) -> bool:
    """For files found in a folder. A damaged spectrum must pass, so that reading it gives the error."""
    kind = kind_of(head)
    if kind in (Kind.FITS, Kind.LYSPEQ_BINARY) or _FITS_NAME.fullmatch(path.name):
        return True
    if kind is Kind.UNKNOWN:
        return path.suffix == ".dat" and len(head) < 88
    if kind is Kind.FILE_LIST or path.suffix.lower() in _PROSE_SUFFIXES:
        return False
    text = decode(head) or ""
    return _looks_like_spectrum(text.rpartition("\n")[0] if len(head) == HEAD_BYTES else text, path)


def _looks_like_spectrum(text: str, path: Path) -> bool:
    """Rows of numbers, either under a wavelength's name or with a column that could be a wavelength."""
    lines = [line for _, line in content_lines(text)]
    numeric = [line for line in lines if 2 * sum(map(str.isdigit, line)) > len("".join(line.split()))]
    if not numeric or 2 * len(numeric) < len(lines):
        return False
    above = set(re.findall(r"\w+", text[: text.index(numeric[0])].lower()))
    if above & _RESULT_WORDS:
        return False
    if any(map(names_wavelength, above)):
        return True
    try:
        table = parse_table(text, path, ())
    except QmleError:
        # Too damaged to tell, unless it opens with a matrix's two sizes, as lyspeq's results do.
        return len(numeric) > 10 and not re.fullmatch(r"\d+\s+\d+", numeric[0])
    if len(table.cells) < 3 or len(table.lines) < 4 or table.cells.keys() & {"k", "kc"}:
        return False
    for name in table.cells:
        try:
            steps = np.diff(table.numbers(name))
        except QmleError:
            continue
        if max(np.mean(steps > 0), np.mean(steps < 0)) > 0.95:
            return True
    return False
