"""A plan of batches, and its file. A job reads its own batch from it, and so opens no other input."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.records.tally import Tally
from qmle.run.scratch_archive import json_entry, opened_archive, read_json_entry, text_entry, write_archive
from qmle.settings import Settings, parse_settings
from qmle.units import Array

MEMBER_ROW = np.dtype(
    [
        # The forest is the one at `place` in `Members.files[file]`.
        ("file", np.int32),
        ("place", np.int32),
        # The forests of one bundle, such as a quasar's exposures, lie side by side and are never parted.
        ("bundle", np.int64),
        ("seconds", np.float64),
        ("id", np.int64),
        # How many times its F counts: once, unless the settings have `fisher_sample`.
        ("fisher_weight", np.float64),
    ]
)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The size of one job."""

    digest: str
    """Stands for the batch's spectra, and marks its accumulation files."""
    forests: int
    seconds: float
    """Its CPU time by the cost model."""
    megabytes: float
    """The memory of each process that accumulates it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Members:
    """Where the forests of one batch are."""

    files: list[str]
    stamps: list[str]
    """The stamp that each file had when it was indexed."""
    forests: Array
    """One `MEMBER_ROW` for each forest."""

    @property
    def fisher_weights(self) -> dict[int, float]:
        """How many times the F of each quasar counts, by its ID."""
        return dict(self.forests[["id", "fisher_weight"]].tolist())


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    batches: list[Batch]
    tally: Tally
    """What finding the files, reading them and the census counted."""
    settings_digest: str


def even_starts(seconds: Array, parts: int) -> Array:
    """Where each of up to `parts` runs of items begins, if all runs are to take about the same time."""
    middles = np.cumsum(seconds) - seconds / 2
    part_of_item = (parts * middles / seconds.sum()).astype(int)
    return np.unique(part_of_item, return_index=True)[1]


def cut_evenly(members: Array, parts: int) -> list[slice]:
    """Up to `parts` stretches of `MEMBER_ROW`s, which cost about the same and part no bundle."""
    if not len(members):
        return []
    bundle_starts = np.flatnonzero(np.r_[True, members["bundle"][1:] != members["bundle"][:-1]])
    bundle_seconds = np.add.reduceat(members["seconds"], bundle_starts)
    starts = bundle_starts[even_starts(bundle_seconds, parts)].tolist()
    return [slice(start, stop) for start, stop in pairwise([*starts, len(members)])]


def write_plan(
    path: Path, batches: Sequence[tuple[Batch, Members]], tally: Tally, settings_json: str
) -> None:
    header = {
        "batches": [asdict(batch) for batch, _ in batches],
        # Which rows of the tables were met no longer matters, once all files have been added up.
        "tally": Tally(tally.counts, tally.examples).to_entries(),
        "settings_digest": digest(settings_json),
    }
    entries = {"header": json_entry(header), "settings": text_entry(settings_json)}
    for number, (_, members) in enumerate(batches):
        entries[f"files{number}"] = json_entry([members.files, members.stamps])
        entries[f"forests{number}"] = members.forests
    write_archive(path, entries)


def read_plan(path: Path) -> Plan:
    with opened_archive(path) as archive:
        header = read_json_entry(archive["header"])
        return Plan(
            batches=[Batch(**batch) for batch in header["batches"]],
            tally=Tally.from_entries(header["tally"]),
            settings_digest=header["settings_digest"],
        )


def read_plan_settings(path: Path) -> Settings:
    with opened_archive(path) as archive:
        return parse_settings(read_json_entry(archive["settings"]))


def read_members(path: Path, batches: Sequence[int]) -> list[Members]:
    """The members of the batches with these numbers."""
    with opened_archive(path) as archive:
        members = []
        for number in batches:
            files, stamps = read_json_entry(archive[f"files{number}"])
            members.append(Members(files=files, stamps=stamps, forests=archive[f"forests{number}"]))
        return members
