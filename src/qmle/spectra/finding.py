"""From the paths that a user gives to the files to read, each once, and what kind of file each is."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmle.errors import QmleError
from qmle.files.foreign_formats import foreign_format
from qmle.files.text import content_lines, decode, open_bytes, printable, printable_refusals, read_bytes
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.columns import has_wavelength_name
from qmle.spectra.file_lists import is_file_list, join_selection, on_disk, read_file_list, split_selection
from qmle.spectra.lyspeq_binary import HEADER_BYTES, is_lyspeq_binary
from qmle.spectra.releases import is_flux_half, is_half_of_pair, other_half
from qmle.tables.text_table import parse_table

HEAD_BYTES = 32_768
"""The length of a file's head: its first bytes after decompression, from which its kind is told."""

_FITS_SIGNATURE = b"SIMPLE  ="
_FITS_NAME = re.compile(r".*\.(fits?|fts)(\.\w+)?", re.IGNORECASE)
# The files that picca and qsonic write beside the deltas.
_COMPANION_NAME = re.compile(r"(delta_)?attributes.*|rejection_log.*|continuum_chi2_catalog.*", re.IGNORECASE)
# Columns of the tables of power that lyspeq and qmle write.
_RESULT_WORDS = frozenset(("thetap", "p_fid"))
_PROSE_SUFFIXES = (".md", ".rst", ".log", ".py", ".sh", ".ini", ".yaml", ".yml", ".json", ".config", ".param")
_MOST_NAMES_IN_A_MESSAGE = 5


class FileKind(Enum):
    """What a file is, judged by its content and not by its name."""

    FITS = auto()
    LYSPEQ_BINARY = auto()
    FILE_LIST = auto()
    TEXT = auto()
    UNKNOWN = auto()


class _FoundFile(NamedTuple):
    file: Path
    hdus: frozenset[int] | None
    """The HDUs that are wanted from the file. None stands for all of them."""
    head: bytes


def find_files(paths: Sequence[Path], tally: Tally) -> list[Path]:
    """The files to read: folders and file lists are expanded, and repeats are dropped.

    A folder gives its files in order of name, without its subfolders. Whatever is left out is counted in
    `tally`. A result may end in a selection of HDUs, as in `delta.fits[1-3,7]`, which `on_disk` strips.
    """
    if not paths:
        raise QmleError("no input; give at least one file, folder or file list")
    originals = _Originals()
    selections: dict[Path, frozenset[int] | None] = {}
    with printable_refusals():
        found = (item for path in paths for item in _expand(Path(path), tally))
        for file, hdus, head in _each_pair_once(found):
            original = originals.find(file, head)
            if original not in selections:
                selections[file] = hdus
                continue
            earlier = selections[original]
            if earlier is None or hdus is None:
                tally.add(reader_findings.REPEATED_FILES)
                selections[original] = None
            else:
                if earlier & hdus:
                    tally.add(reader_findings.REPEATED_FILES)
                selections[original] = earlier | hdus
    return [join_selection(file, hdus) for file, hdus in selections.items()]


def files_behind(path: Path) -> list[Path]:
    """The files on disk that are opened to read a path from `find_files`. NAME_f.fits needs NAME_e.fits."""
    file = on_disk(path)
    if is_flux_half(file) and is_half_of_pair(file, _head(file)) and other_half(file).exists():
        return [file, other_half(file)]
    return [file]


def files_in(settings: Settings) -> list[Path]:
    """The files that the settings name, and that are opened while spectra are read: the catalogue."""
    return [] if settings.input.catalogue is None else [Path(settings.input.catalogue)]


def kind_of(head: bytes) -> FileKind:
    """What kind of file begins with these bytes."""
    # A file that is cut off within the signature is FITS too, so that it is reported as truncated.
    if head and _FITS_SIGNATURE.startswith(head[: len(_FITS_SIGNATURE)]):
        return FileKind.FITS
    if is_lyspeq_binary(head):
        return FileKind.LYSPEQ_BINARY
    text = decode(head)
    if not text or foreign_format(head):
        return FileKind.UNKNOWN
    return FileKind.FILE_LIST if is_file_list(text) else FileKind.TEXT


def why_unknown(head: bytes) -> str:
    """The message about a file of `FileKind.UNKNOWN` that begins with these bytes, to follow its path."""
    if foreign := foreign_format(head):
        return foreign.refusal
    if not head:
        return "it has no bytes, so it is truncated or was never written; copy or make it again"
    if len(head) < HEADER_BYTES:
        return "it is truncated, or is not a FITS file, lyspeq spectrum or text table; check the file"
    return (
        "it is a binary file, but neither a FITS file nor a lyspeq spectrum; check the file, or leave it out"
    )


def _expand(path: Path, tally: Tally, listed: bool = False) -> Iterator[_FoundFile]:
    """The files that one path stands for. A path that is `listed` in a file list is not read as another."""
    file, hdus = split_selection(path)
    try:
        is_folder = file.is_dir()
        is_stream = file.exists() and not file.is_file()
    except OSError as error:
        raise QmleError(f"{file}: cannot read it: {error.strerror}") from None
    if is_folder:
        yield from _expand_folder(file, tally)
        return
    if is_stream:
        raise QmleError(f"{file}: this is a pipe or a device, and spectra are read more than once; save it")
    head = _head(file)
    if kind_of(head) is FileKind.FILE_LIST and not listed:
        for entry in read_file_list(file, [file.parent, Path()], tally):
            yield from _expand(entry, tally, listed=True)
    else:
        yield _FoundFile(file, hdus, head)


def _expand_folder(folder: Path, tally: Tally) -> Iterator[_FoundFile]:
    """The files in a folder that may hold spectra. A folder without any is refused.

    Subfolders are left alone, since they often hold another region or run of the same quasars.
    """
    try:
        # Snakemake marks the folders that its rules make.
        entries = sorted(entry for entry in folder.iterdir() if entry.name != ".snakemake_timestamp")
        subfolders = [entry for entry in entries if entry.is_dir()]
    except OSError as error:
        raise QmleError(f"{folder}: cannot read it: {error.strerror}") from None
    others = []
    for entry in sorted(set(entries) - set(subfolders)):
        if _is_companion(entry) or (entry.exists() and not entry.is_file()):
            others.append(entry)
            continue
        head = _head(entry)
        if _may_hold_spectra(entry, head):
            yield _FoundFile(entry, None, head)
        else:
            others.append(entry)
    if len(others) + len(subfolders) == len(entries):
        if subfolders:
            raise QmleError(
                f"{folder}: no spectra in this folder itself; give the subfolders that hold them "
                f"({_first_names(subfolders)})"
            )
        found = f"no spectra in this folder, only {_first_names(others)}" if others else "the folder is empty"
        raise QmleError(
            f"{folder}: {found}; give the folder that holds the delta files{_first_foreign(others)}"
        )
    tally.add(reader_findings.OTHER_FILES.about(names=_first_names(others)), len(others))
    tally.add(reader_findings.SUBFOLDERS.about(names=_first_names(subfolders)), len(subfolders))


def _first_foreign(paths: list[Path]) -> str:
    """A further sentence for a message, which says what the first of these files of a foreign format is."""
    for path in paths:
        if path.is_file() and not _is_companion(path) and (foreign := foreign_format(_head(path))):
            return f". As for {printable(path.name)}, {foreign.refusal}"
    return ""


def _first_names(paths: list[Path]) -> str:
    """The names of the first few paths, for a message."""
    names = [printable(path.name) for path in paths[:_MOST_NAMES_IN_A_MESSAGE]]
    if len(paths) > _MOST_NAMES_IN_A_MESSAGE:
        names.append("...")
    return ", ".join(names)


def _head(path: Path) -> bytes:
    """A file's first bytes.

    A file that is too damaged to give them gets a made-up FITS head, unlike that of any other file. So it is
    neither passed over nor taken for a repeat, and reading it reports the damage.
    """
    try:
        return read_bytes(path, HEAD_BYTES)
    except QmleError:
        if not path.is_file():
            raise
        return _FITS_SIGNATURE + bytes(path.resolve())


def _is_companion(path: Path) -> bool:
    """Whether a file is hidden, or is one that picca or qsonic writes beside the deltas."""
    return path.name.startswith(".") or bool(_COMPANION_NAME.fullmatch(path.name))


def _may_hold_spectra(path: Path, head: bytes) -> bool:
    """Whether a file found in a folder should be read. A damaged spectrum should, so that it is reported."""
    kind = kind_of(head)
    if kind in (FileKind.FITS, FileKind.LYSPEQ_BINARY) or _FITS_NAME.fullmatch(path.name):
        return True
    if kind is FileKind.UNKNOWN:
        # It may be a lyspeq spectrum that is cut off within its header.
        return path.suffix == ".dat" and len(head) < HEADER_BYTES
    if kind is FileKind.FILE_LIST or path.suffix.lower() in _PROSE_SUFFIXES:
        return False
    text = decode(head) or ""
    if len(head) == HEAD_BYTES:
        # The head of a longer file ends in the middle of a line.
        text, _, _ = text.rpartition("\n")
    return _looks_like_spectrum(text, path)


def _looks_like_spectrum(text: str, path: Path) -> bool:
    """Whether a text is rows of numbers, under a wavelength's name or with a column that could be one."""
    lines = [line for _, line in content_lines(text)]
    numeric = [line for line in lines if _is_mostly_digits(line)]
    if not numeric or 2 * len(numeric) < len(lines):
        return False
    above_the_rows = text[: text.index(numeric[0])]
    header_words = set(re.findall(r"\w+", above_the_rows.lower()))
    if header_words & _RESULT_WORDS:
        return False
    if has_wavelength_name(header_words):
        return True
    try:
        table = parse_table(text, path, ())
    except QmleError:
        # It may be a damaged spectrum, unless it opens with a matrix's two sizes, as lyspeq's results do.
        return len(numeric) > 10 and not re.fullmatch(r"\d+\s+\d+", numeric[0])
    is_table_of_power = table.cells.keys() & {"k", "kc"}
    if len(table.cells) < 3 or len(table.lines) < 4 or is_table_of_power:
        return False
    for name in table.cells:
        try:
            steps = np.diff(table.numbers(name))
        except QmleError:
            continue
        # A wavelength rises, or falls, in nearly every row.
        if max(np.mean(steps > 0), np.mean(steps < 0)) > 0.95:
            return True
    return False


def _is_mostly_digits(line: str) -> bool:
    characters = "".join(line.split())
    return 2 * sum(map(str.isdigit, characters)) > len(characters)


def _each_pair_once(found: Iterable[_FoundFile]) -> Iterator[_FoundFile]:
    """The files, with NAME_f.fits standing for a pair of images, whether one half was given or both."""
    halves_seen: set[Path] = set()
    for file, hdus, head in found:
        if hdus is not None or not is_half_of_pair(file, head) or not other_half(file).exists():
            yield _FoundFile(file, hdus, head)
        elif other_half(file).resolve() not in halves_seen:
            halves_seen.add(file.resolve())
            flux = file if is_flux_half(file) else other_half(file)
            yield _FoundFile(flux, None, _head(flux))


class _Originals:
    """Remembers the first file seen with each content. Only files that begin alike are read whole."""

    def __init__(self) -> None:
        self._by_head: dict[bytes, Path] = {}
        self._by_content: dict[bytes, Path] = {}
        self._digest = cache(_content_digest)

    def find(self, file: Path, head: bytes) -> Path:
        """The first file seen that has this one's decompressed content. That may be the file itself."""
        first = self._by_head.setdefault(hashlib.sha256(head).digest(), file)
        if first == file or first.samefile(file):
            return first
        self._by_content.setdefault(self._digest(first), first)
        return self._by_content.setdefault(self._digest(file), file)


def _content_digest(path: Path) -> bytes:
    digest = hashlib.sha256()
    try:
        with open_bytes(path) as file:
            while block := file.read(2**20):
                digest.update(block)
    except QmleError:
        # A damaged file is unlike every other, so that it is read and its damage is reported.
        return bytes(path.resolve())
    return digest.digest()
