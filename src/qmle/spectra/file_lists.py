"""lyspeq's file lists: a count, then one file a line, each perhaps with an HDU as in `delta.fits[3]`."""

import os
import re
from collections.abc import Collection, Sequence
from itertools import groupby
from pathlib import Path

from qmle.errors import QmleError
from qmle.files.text import content_lines, printable, read_text
from qmle.records.tally import Tally
from qmle.spectra import reader_findings

_SELECTION = re.compile(r"(.+)\[(\d{1,7}(?:-\d{1,7})?(?:,\d{1,7}(?:-\d{1,7})?)*)\]")
_SPECTRUM_NAME = re.compile(r".*\.(fits?|dat|txt|e?csv|tsv)(\.gz)?(\[\d+\])?", re.IGNORECASE)


def exists(path: Path) -> bool:
    """`Path.exists` raises on a name that is too long, which a selection of many HDUs can be."""
    return os.path.exists(path)  # noqa: PTH110


def split_selection(path: Path) -> tuple[Path, frozenset[int] | None]:
    """The file, and the HDUs that the path selects; None selects all."""
    match = _SELECTION.fullmatch(path.name)
    if not match or exists(path):
        return path, None
    spans = [sorted(map(int, span.split("-"))) for span in match[2].split(",")]
    return path.with_name(match[1]), frozenset(n for span in spans for n in range(span[0], span[-1] + 1))


def join_selection(file: Path, hdus: Collection[int] | None) -> Path:
    if hdus is None:
        return file
    runs = [[n for _, n in run] for _, run in groupby(enumerate(sorted(hdus)), lambda p: p[1] - p[0])]
    spans = ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
    return file.with_name(f"{file.name}[{spans}]")


def on_disk(path: Path) -> Path:
    """The file behind a path that `find_files` returned."""
    return split_selection(path)[0]


def is_file_list(text: str) -> bool:
    """A list is a count alone, or has the name of a file of spectra in its first lines."""
    lines = [_unquote(line) for _, line in content_lines(text)[:3]]
    if len(lines) == 1 and lines[0].isdecimal():
        return True
    counted = len(lines) > 1 and lines[0].isdecimal() and all(len(line.split()) == 1 for line in lines)
    return (counted and not any("," in line or ";" in line for line in lines)) or (
        bool(lines) and bool(_SPECTRUM_NAME.fullmatch(lines[-1]))
    )


def read_file_list(path: Path, folders: Sequence[Path], tally: Tally) -> list[Path]:
    """The listed files. Relative names belong to the first of `folders` that holds the first of them."""
    entries = [(number, _unquote(line)) for number, line in content_lines(read_text(path))]
    if entries and entries[0][1].isdecimal():
        count = int(entries.pop(0)[1])
        if count > len(entries):
            raise QmleError(
                f"{path}: the first line counts {count} files, but {len(entries)} follow; "
                "the list is truncated, or the count needs mending"
            )
        if count < len(entries):
            name = printable(path.name)
            tally.add(reader_findings.BEYOND_THE_COUNT.about(name=name), len(entries) - count)
        entries = entries[:count]
    if not entries:
        raise QmleError(f"{path}: the file list is empty")
    folder = next((f for f in folders if exists(on_disk(f / entries[0][1]))), folders[0])
    # A survey's list names each file a thousand times, so each is looked up once.
    selections: dict[str, list[int]] = {}
    files = []
    for number, entry in entries:
        match = _SELECTION.fullmatch(entry)
        name = match[1] if match and match[2].isdecimal() else entry
        if name not in selections and not exists(on_disk(folder / name)):
            raise QmleError(f"{path}, line {number}: there is no file {folder / name}")
        hdus = selections.setdefault(name, [])
        if match and name != entry:
            hdus.append(int(match[2]))
        else:
            files.append(folder / name)
    for name, hdus in selections.items():
        if hdus:
            files.append(join_selection(folder / name, set(hdus)))
        if repeats := len(hdus) - len(set(hdus)):
            tally.add(reader_findings.REPEATED_HDUS, repeats)
    return files


def _unquote(line: str) -> str:
    """Spreadsheets quote a cell, and pad the line with separators."""
    return line.rstrip(",; \t").strip("\"'")
