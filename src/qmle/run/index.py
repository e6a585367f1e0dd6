"""A few numbers for each forest of a survey, from which its batches are planned.

Each file is read once for this, and again only after it has been replaced.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from functools import partial
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.files.identity import file_identity, file_stamp
from qmle.forest import ForestStack
from qmle.preparation.census import Fingerprint
from qmle.preparation.intake import as_stack, geometry_digest
from qmle.records.tally import Tally
from qmle.run.archive import opened_archive, pack, unpack, write_archive
from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.spectra.finding import files_behind, files_in, find_files
from qmle.spectra.reading import read_forests
from qmle.units import C_KMS, LYA_ANGSTROM, Array

FOREST = np.dtype(
    [
        ("fingerprint", [(field.name, field.type) for field in fields(Fingerprint)]),
        # Digests of all that the forest holds, and of all but its δ and ID.
        ("content", np.uint64),
        ("geometry", np.uint64),
        # Its unmasked pixels within the z bins and the rest frame, and the km/s that they span.
        ("pixels", np.int32),
        ("length", np.float32),
    ]
)


@dataclass(frozen=True, kw_only=True, eq=False)
class FileIndex:
    name: str
    identity: str
    stamp: str
    forests: Array
    """One row of `FOREST` for each forest, in the file's order."""
    tally: Tally
    """What reading the file counted."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Index:
    files: list[FileIndex]
    tally: Tally
    """What finding the files counted."""
    reader: str
    """A digest of the settings and the code that read them."""


def identity_of(file: Path) -> str:
    """Of a path from `find_files`, which may stand for a pair of files or for some HDUs of one."""
    return " ".join(map(file_identity, files_behind(file)))


def stamp_of(file: Path) -> str:
    return " ".join(map(file_stamp, files_behind(file)))


def update_index(path: Path, sources: Sequence[Path], settings: Settings, code: str, cores: int) -> int:
    """Bring the index at `path` up to date, and return how many files had to be read.

    Other settings, another digest of the `code`, or another catalogue make it read them all.
    """
    reader = digest(settings.model_dump_json(), code, list(map(file_identity, files_in(settings))))
    found = Tally()
    files = find_files(sources, found)
    indexes = {index.name: index for index in _earlier_files(path, reader)}
    unknown = [
        file for file in files if str(file) not in indexes or indexes[str(file)].identity != identity_of(file)
    ]
    for index in run_jobs(partial(index_file, settings=settings), unknown, min(cores, len(unknown)) or 1):
        indexes[index.name] = index
    write_index(path, Index(files=[indexes[str(file)] for file in files], tally=found, reader=reader))
    return len(unknown)


def index_file(file: Path, settings: Settings) -> FileIndex:
    # Taken before the reading, so that a change during it shows later.
    identity, stamp = identity_of(file), stamp_of(file)
    tally = Tally()
    rows = [_row(as_stack(forest), settings) for forest in read_forests(file, settings, tally)]
    return FileIndex(
        name=str(file), identity=identity, stamp=stamp, forests=np.array(rows, FOREST), tally=tally
    )


def fingerprints(forests: Array) -> Iterator[Fingerprint]:
    return (Fingerprint(*values) for values in forests["fingerprint"].tolist())


def write_index(path: Path, index: Index) -> None:
    files = [
        [file.name, file.identity, file.stamp, len(file.forests), file.tally.to_rows()]
        for file in index.files
    ]
    header = {"reader": index.reader, "tally": index.tally.to_rows(), "files": files}
    forests = np.concatenate([file.forests for file in index.files])
    write_archive(path, {"header": pack(header), "forests": forests})


def read_index(path: Path) -> Index:
    with opened_archive(path) as archive:
        header, forests = unpack(archive["header"]), archive["forests"]
        files, start = [], 0
        for name, identity, stamp, count, counts in header["files"]:
            own = forests[start : start + count]
            tally = Tally.from_rows(counts)
            files.append(FileIndex(name=name, identity=identity, stamp=stamp, forests=own, tally=tally))
            start += count
        return Index(files=files, tally=Tally.from_rows(header["tally"]), reader=header["reader"])


def _earlier_files(path: Path, reader: str) -> list[FileIndex]:
    with suppress(QmleError):
        earlier = read_index(path)
        if earlier.reader == reader:
            return earlier.files
    return []


def _row(stack: ForestStack, settings: Settings) -> tuple[object, ...]:
    geometry = geometry_digest(stack)
    content = digest(geometry, stack.deltas, stack.ids)
    used = _wavelengths_in_range(stack, settings)
    length = C_KMS * np.log(used.max() / used.min()) if len(used) else 0
    return astuple(Fingerprint.of(stack)), int(content[:16], 16), int(geometry[:16], 16), len(used), length


def _wavelengths_in_range(stack: ForestStack, settings: Settings) -> Array:
    """Near enough to those that are used, for a cost. A whole spectrum may be many times its forest."""
    low, high = (LYA_ANGSTROM * (1 + z) for z in settings.bins.z_range)
    if settings.cuts.rest_frame is not None and stack.z_qso is not None:
        blue, red = ((1 + stack.z_qso) * limit for limit in settings.cuts.rest_frame)
        low, high = max(low, blue), min(high, red)
    return stack.wavelength[(stack.ivar > 0) & (stack.wavelength >= low) & (stack.wavelength <= high)]
