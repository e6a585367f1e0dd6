"""From the paths that a user gives to the files to read, each once, and what kind of file each is."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import cache
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import content_lines, decode, open_bytes, printable, printable_refusals, read_bytes
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.columns import names_wavelength
from qmle.spectra.file_lists import is_file_list, join_selection, on_disk, read_file_list, split_selection
from qmle.spectra.lyspeq_binary import is_lyspeq_binary
from qmle.spectra.releases import is_flux_half, is_half_of_pair, other_half
from qmle.tables.text_table import parse_table

# MERGED: From the paths that a user gives to the files to read, each once.

# A file, the HDUs wanted from it (None for all), and its first bytes.
_Found = tuple[Path, frozenset[int] | None, bytes]


def find_files(paths: Sequence[Path], tally: Tally) -> list[Path]:
    """Expand folders (by name, without their subfolders) and file lists, and drop repeats.

    Whatever is left out is counted in `tally.notes`. A result may end in a selection of HDUs, as in
    `delta.fits[1-3,7]`; `on_disk` strips it.
    """
    if not paths:
        raise QmleError("no input; give at least one file, folder or file list")
    originals = _Originals()
    selections: dict[Path, frozenset[int] | None] = {}
    with printable_refusals():
        found = (item for path in paths for item in _expand(Path(path), tally))
        for file, hdus, head in _each_pair_once(found):
            twin = originals.find(file, head)
            if twin not in selections:
                selections[file] = hdus
                continue
            earlier = selections[twin]
            if earlier is None or hdus is None or earlier & hdus:
                tally.add(reader_findings.REPEATED_FILES)
            selections[twin] = None if earlier is None or hdus is None else earlier | hdus
    return [join_selection(file, hdus) for file, hdus in selections.items()]


def files_behind(path: Path) -> list[Path]:
    """The files on disk that reading a path from `find_files` opens: NAME_f.fits brings NAME_e.fits."""
    file = on_disk(path)
    if is_flux_half(file) and is_half_of_pair(file, _head(file)) and other_half(file).exists():
        return [file, other_half(file)]
    return [file]


def files_in(settings: Settings) -> list[Path]:
    """The files that reading opens because the settings name them."""
    return [] if settings.input.catalogue is None else [Path(settings.input.catalogue)]


def _each_pair_once(found: Iterable[_Found]) -> Iterator[_Found]:
    """NAME_f.fits stands for a pair of images, whether one half was given or both."""
    halves: set[Path] = set()
    for file, hdus, head in found:
        if hdus is not None or not is_half_of_pair(file, head) or not other_half(file).exists():
            yield file, hdus, head
        elif other_half(file).resolve() not in halves:
            halves.add(file.resolve())
            flux = file if is_flux_half(file) else other_half(file)
            yield flux, None, _head(flux)


class _Originals:
    """The first file seen with each decompressed content. Only files that begin alike are read whole."""

    def __init__(self) -> None:
        self._by_head: dict[bytes, Path] = {}
        self._by_content: dict[bytes, Path] = {}
        self._digest = cache(_digest)

    def find(self, file: Path, head: bytes) -> Path:
        first = self._by_head.setdefault(hashlib.sha256(head).digest(), file)
        if first == file or first.samefile(file):
            return first
        self._by_content.setdefault(self._digest(first), first)
        return self._by_content.setdefault(self._digest(file), file)


def _digest(path: Path) -> bytes:
    digest = hashlib.sha256()
    try:
        with open_bytes(path) as file:
            while block := file.read(2**20):
                digest.update(block)
    except QmleError:
        return bytes(path.resolve())  # As in `_head`.
    return digest.digest()


def _head(path: Path) -> bytes:
    """A file too damaged to begin stands for itself here. Reading it gives the error."""
    try:
        return read_bytes(path, HEAD_BYTES)
    except QmleError:
        if not path.is_file():
            raise
        return b"SIMPLE  =" + bytes(path.resolve())


def _expand(path: Path, tally: Tally, listed: bool = False) -> Iterator[_Found]:
    file, hdus = split_selection(path)
    try:
        is_folder, is_stream = file.is_dir(), file.exists() and not file.is_file()
    except OSError as error:
        raise QmleError(f"{file}: cannot read it: {error.strerror}") from None
    if is_folder:
        yield from _expand_folder(file, tally)
        return
    if is_stream:
        raise QmleError(f"{file}: this is a pipe or a device, and spectra are read more than once; save it")
    head = _head(file)
    if kind_of(head) is Kind.FILE_LIST and not listed:
        for entry in read_file_list(file, [file.parent, Path()], tally):
            yield from _expand(entry, tally, listed=True)
    else:
        yield file, hdus, head


def _expand_folder(folder: Path, tally: Tally) -> Iterator[_Found]:
    """Subfolders are left alone: they often hold another region or run of the same quasars."""
    try:
        # Snakemake marks the folders that its rules make.
        entries = sorted(entry for entry in folder.iterdir() if entry.name != ".snakemake_timestamp")
        subfolders = [entry for entry in entries if entry.is_dir()]
    except OSError as error:
        raise QmleError(f"{folder}: cannot read it: {error.strerror}") from None
    others = []
    for entry in sorted(set(entries) - set(subfolders)):
        if is_companion(entry) or (entry.exists() and not entry.is_file()):
            others.append(entry)
        elif may_hold_spectra(entry, head := _head(entry)):
            yield entry, None, head
        else:
            others.append(entry)
    if len(others) + len(subfolders) == len(entries):
        if subfolders:
            raise QmleError(
                f"{folder}: no spectra in this folder itself; give the subfolders that hold them "
                f"({_some(subfolders)})"
            )
        found = f"no spectra in this folder, only {_some(others)}" if others else "the folder is empty"
        raise QmleError(f"{folder}: {found}; give the folder that holds the delta files")
    if others:
        tally.add(reader_findings.OTHER_FILES.about(names=_some(others)), len(others))
    if subfolders:
        tally.add(reader_findings.SUBFOLDERS.about(names=_some(subfolders)), len(subfolders))


def _some(paths: list[Path]) -> str:
    return ", ".join(printable(path.name) for path in paths[:5]) + (", ..." if len(paths) > 5 else "")


# MERGED: Tell what a file is from its first bytes.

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
