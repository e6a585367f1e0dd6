"""The index of a survey: a few numbers for each forest, from which the batches are planned.

Each file is read once for the index, and again only after it has been replaced.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.files.identity import file_identity, file_stamp
from qmle.forest import Forest, ForestStack
from qmle.notices import progress_bar
from qmle.preparation.census import Fingerprint
from qmle.preparation.intake import as_stack, geometry_digest
from qmle.preparation.masks import count_rows_met
from qmle.preparation.split_groups import groups_by_value
from qmle.records.breakdown import GroupKey
from qmle.records.tally import Tally
from qmle.run.fisher_sample import sampling_traits, trait_count
from qmle.run.scratch_archive import json_entry, opened_archive, read_json_entry, write_archive
from qmle.run.source_digest import source_digest
from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.finding import files_behind, files_in, find_files
from qmle.spectra.reading import read_forests, reading_settings
from qmle.spectra.repeats import Rank, rank_of, worse_spectra
from qmle.units import C_KMS, Array

FOREST_ROW = np.dtype(
    [
        ("fingerprint", [(field.name, field.type) for field in fields(Fingerprint)]),
        # A digest of all that the forest holds. A batch is made again if that of one of its forests changes.
        ("content", np.uint64),
        # A digest of all but its δ and its ID.
        ("geometry", np.uint64),
        # Its unmasked pixels within the z bins and the rest frame, and the km/s that they span.
        ("pixels", np.int32),
        ("length", np.float32),
    ]
)


@dataclass(frozen=True, kw_only=True, eq=False)
class FileIndex:
    """The index of one file. Forests that a Python caller holds in memory count as a file without a name."""

    name: str = ""
    identity: str = ""
    stamp: str = ""
    forests: Array
    """One `FOREST_ROW` for each forest, in the file's order."""
    sampling_traits: Array
    """What `fisher_sample` needs to know of each forest, shape (forests, traits)."""
    tally: Tally
    """What reading the file counted, and which rows of the masks its forests meet."""
    split_groups: frozenset[GroupKey] = frozenset()
    """The groups that its forests open in splits that have a group for each value."""
    rank: Rank | None = None
    """For one of SDSS's files, its quasar and how good its spectrum is."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Index:
    files: list[FileIndex]
    tally: Tally
    """What finding the files counted."""
    reader: str = ""
    """A digest of the settings and the code with which the files were read."""

    @property
    def forests(self) -> Array:
        """The rows of all files, in order."""
        return np.concatenate([np.zeros(0, FOREST_ROW), *(file.forests for file in self.files)])

    @property
    def sampling_traits(self) -> Array:
        return np.concatenate([file.sampling_traits for file in self.files] or [np.zeros((0, 0))])


def update_index(
    path: Path, sources: Sequence[Path], settings: Settings, cores: int, *, progress: bool = False
) -> int:
    """Bring the index at `path` up to date with files and folders, and return how many files were read.

    All are read again if the settings for reading, the readers' code or the catalogue have changed.
    """
    settings = reading_settings(settings)
    catalogues = [file_identity(file) for file in files_in(settings)]
    reader = digest(settings.model_dump_json(), source_digest(__name__), catalogues)
    passed_over = Tally()
    files = find_files(sources, passed_over)
    known = {index.name: index for index in _earlier_indexes(path, reader)}
    unread = [
        file for file in files if str(file) not in known or known[str(file)].identity != identity_of(file)
    ]
    indexes = run_jobs(partial(_index_file, settings=settings), unread, min(cores, len(unread)) or 1)
    for index in progress_bar(
        indexes, "reading", len(unread), unit=" files", leave=False, delay=1, disable=not progress
    ):
        known[index.name] = index
    _write_index(path, Index(files=[known[str(file)] for file in files], tally=passed_over, reader=reader))
    return len(unread)


def index_in_memory(forests: Iterable[Forest], settings: Settings, tally: Tally) -> Index:
    """The index of forests that come from no file. `tally` holds what has been counted of them so far."""
    return Index(files=[_index_forests(forests, settings, tally)], tally=Tally())


def read_index(path: Path) -> Index:
    with opened_archive(path) as archive:
        header, rows = read_json_entry(archive["header"]), archive["forests"]
        traits = archive["sampling_traits"]
        files, start = [], 0
        for name, identity, stamp, count, tally, split_groups, *rank in header["files"]:
            files.append(
                FileIndex(
                    name=name,
                    identity=identity,
                    stamp=stamp,
                    forests=rows[start : start + count],
                    sampling_traits=traits[start : start + count],
                    tally=Tally.from_entries(tally),
                    split_groups=frozenset(map(tuple, split_groups)),
                    rank=Rank(*rank) if rank else None,
                )
            )
            start += count
        return Index(files=files, tally=Tally.from_entries(header["tally"]), reader=header["reader"])


def with_best_spectra(index: Index) -> Index:
    """The index without the forests of SDSS files whose quasar has a better one. Those are counted."""
    worse = worse_spectra({Path(file.name): file.rank for file in index.files if file.rank is not None})

    def emptied(file: FileIndex) -> FileIndex:
        tally = Tally()
        tally.add(reader_findings.SDSS_REPEATS)
        return replace(
            file,
            forests=file.forests[:0],
            sampling_traits=file.sampling_traits[:0],
            tally=tally,
            split_groups=frozenset(),
        )

    return replace(index, files=[emptied(file) if Path(file.name) in worse else file for file in index.files])


def identity_of(file: Path) -> str:
    """The `file_identity` of a path from `find_files`, which may stand for two files or for some HDUs."""
    return " ".join(map(file_identity, files_behind(file)))


def stamp_of(file: Path) -> str:
    """The `file_stamp` of a path from `find_files`."""
    return " ".join(map(file_stamp, files_behind(file)))


def fingerprints(rows: Array) -> Iterator[Fingerprint]:
    return (Fingerprint(*values) for values in rows["fingerprint"].tolist())


def _earlier_indexes(path: Path, reader: str) -> list[FileIndex]:
    with suppress(QmleError):
        earlier = read_index(path)
        if earlier.reader == reader:
            return earlier.files
    return []


def _index_file(file: Path, settings: Settings) -> FileIndex:
    # These are taken first, so that a change during the reading shows later.
    identity, stamp = identity_of(file), stamp_of(file)
    tally = Tally()
    index = _index_forests(read_forests(file, settings, tally), settings, tally)
    return replace(index, name=str(file), identity=identity, stamp=stamp, rank=rank_of(file, settings))


def _index_forests(forests: Iterable[Forest], settings: Settings, tally: Tally) -> FileIndex:
    rows, traits = [], []
    split_groups: set[GroupKey] = set()
    for stack in map(as_stack, forests):
        used = (stack.ivar > 0) & settings.in_forest(stack.wavelength, stack.z_qso)
        rows.append(_row(stack, stack.wavelength[used]))
        traits.append(sampling_traits(stack, used, settings))
        count_rows_met(stack, settings, tally)
        if used.any():
            split_groups |= groups_by_value(stack, settings)
    return FileIndex(
        forests=np.array(rows, FOREST_ROW),
        sampling_traits=np.reshape(traits, (len(rows), trait_count(settings))),
        tally=tally,
        split_groups=frozenset(split_groups),
    )


def _row(stack: ForestStack, used_wavelengths: Array) -> tuple[object, ...]:
    geometry = geometry_digest(stack)
    content = digest(geometry, stack.deltas, stack.ids)
    pixels = len(used_wavelengths)
    length = C_KMS * np.log(used_wavelengths.max() / used_wavelengths.min()) if pixels else 0
    return astuple(Fingerprint.of(stack)), int(content[:16], 16), int(geometry[:16], 16), pixels, length


def _write_index(path: Path, index: Index) -> None:
    files = [
        [
            file.name,
            file.identity,
            file.stamp,
            len(file.forests),
            file.tally.to_entries(),
            [*file.split_groups],
            *(file.rank or ()),
        ]
        for file in index.files
    ]
    header = {"reader": index.reader, "tally": index.tally.to_entries(), "files": files}
    arrays = {"forests": index.forests, "sampling_traits": index.sampling_traits}
    write_archive(path, {"header": json_entry(header), **arrays})
