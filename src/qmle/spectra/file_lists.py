"""lyspeq's file lists: a count, then one file a line, each perhaps with an HDU as in `delta.fits[3]`.

The HDUs that a list takes from one file are joined into one path, such as `delta.fits[1-3,7]`. Such a path
is called a selection here.
"""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from qmle.errors import QmleError
from qmle.files.text import content_lines, printable, read_text
from qmle.records.tally import Tally
from qmle.spectra import reader_findings

_SELECTION = re.compile(r"(.+)\[(\d{1,7}(?:-\d{1,7})?(?:,\d{1,7}(?:-\d{1,7})?)*)\]")
_SPECTRUM_NAME = re.compile(r".*\.(fits?|dat|txt|e?csv|tsv)(\.(gz|bz2|xz))?(\[\d+\])?", re.IGNORECASE)


def is_file_list(text: str) -> bool:
    """Whether a text is a file list, judged by its first three lines.

    A list is a count alone, or a count above single words, or has the name of a file of spectra there.
    """
    lines = [_unquote(line) for _, line in content_lines(text)[:3]]
    if not lines:
        return False
    starts_with_count = lines[0].isdecimal()
    has_one_column = all(len(line.split()) == 1 and "," not in line and ";" not in line for line in lines)
    if starts_with_count and has_one_column:
        return True
    return _SPECTRUM_NAME.fullmatch(lines[-1]) is not None


def read_file_list(path: Path, folders: Sequence[Path], tally: Tally) -> list[Path]:
    """The listed files, with the listed HDUs of each file joined into one selection.

    Relative names start from the first of `folders` that holds the first listed file.
    """
    entries = _read_entries(path, tally)
    _, first_entry = entries[0]
    folder = next((folder for folder in folders if exists(on_disk(folder / first_entry))), folders[0])
    hdus_by_name: dict[str, list[int]] = {}
    files = []
    for line_number, entry in entries:
        name, hdu = _name_and_hdu(entry)
        # A survey's list names each file a thousand times, so each is looked up once.
        if name not in hdus_by_name and not exists(on_disk(folder / name)):
            raise QmleError(f"{path}, line {line_number}: there is no file {folder / name}")
        hdus = hdus_by_name.setdefault(name, [])
        if hdu is None:
            files.append(folder / name)
        else:
            hdus.append(hdu)
    for name, hdus in hdus_by_name.items():
        if hdus:
            files.append(join_selection(folder / name, set(hdus)))
            tally.add(reader_findings.REPEATED_HDUS, len(hdus) - len(set(hdus)))
    return files


def _read_entries(path: Path, tally: Tally) -> list[tuple[int, str]]:
    """The entries of a list, each after its line number. A count in the first line says how many to take."""
    entries = [(number, _unquote(line)) for number, line in content_lines(read_text(path))]
    first_line = entries[0][1] if entries else ""
    if first_line.isdecimal():
        count = int(first_line)
        entries = entries[1:]
        if count > len(entries):
            raise QmleError(
                f"{path}: the first line counts {count} files, but {len(entries)} follow; "
                "the list is truncated, or the count needs mending"
            )
        tally.add(reader_findings.BEYOND_THE_COUNT.about(name=printable(path.name)), len(entries) - count)
        entries = entries[:count]
    if not entries:
        raise QmleError(f"{path}: the file list is empty")
    return entries


def _name_and_hdu(entry: str) -> tuple[str, int | None]:
    """The two parts of an entry such as `delta.fits[3]`. Any other entry stays whole, with no HDU."""
    match = _SELECTION.fullmatch(entry)
    if match and match[2].isdecimal():
        return match[1], int(match[2])
    return entry, None


def _unquote(line: str) -> str:
    """A line without the quotes and the trailing separators that spreadsheets add."""
    return line.rstrip(",; \t").strip("\"'")


def split_selection(path: Path) -> tuple[Path, frozenset[int] | None]:
    """The file behind a path, and the HDUs that the path selects. None stands for all of them."""
    match = _SELECTION.fullmatch(path.name)
    # The brackets may be part of a real file's name.
    if not match or exists(path):
        return path, None
    hdus: set[int] = set()
    for span in match[2].split(","):
        ends = [int(end) for end in span.split("-")]
        hdus.update(range(min(ends), max(ends) + 1))
    return path.with_name(match[1]), frozenset(hdus)


def join_selection(file: Path, hdus: Collection[int] | None) -> Path:
    """The path that selects these HDUs of a file. It is the inverse of `split_selection`."""
    if hdus is None:
        return file
    runs: list[list[int]] = []
    for hdu in sorted(hdus):
        if runs and hdu == runs[-1][-1] + 1:
            runs[-1].append(hdu)
        else:
            runs.append([hdu])
    spans = ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
    return file.with_name(f"{file.name}[{spans}]")


def on_disk(path: Path) -> Path:
    """The file behind a path that `find_files` returned, without any selection of HDUs."""
    file, _ = split_selection(path)
    return file


def exists(path: Path) -> bool:
    """Whether a path exists. `Path.exists` raises on a name that is too long, as a selection can be."""
    return os.path.exists(path)  # noqa: PTH110
