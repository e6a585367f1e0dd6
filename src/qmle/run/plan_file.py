"""A run's plan on disk. A job reads its own batch from it, and so lists and opens no other input."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from qmle.digest import digest
from qmle.records.tally import Tally
from qmle.run.archive import opened_archive, pack, pack_text, unpack, write_archive
from qmle.run.workflow_run import Batch
from qmle.settings import Settings, parse_settings
from qmle.units import Array

MEMBER = np.dtype(
    [
        # The forest is the one at `place` in `Members.files[file]`.
        ("file", np.int32),
        ("place", np.int32),
        # Members of one group lie side by side, and must be accumulated together.
        ("group", np.int64),
        ("seconds", np.float64),
    ]
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Members:
    """The forests of one batch."""

    files: list[str]
    stamps: list[str]
    """Each file's, when it was indexed."""
    forests: Array
    """One row of `MEMBER` for each."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    batches: list[Batch]
    tally: Tally
    """What finding the files, reading them and the census counted."""
    settings_digest: str


def write_plan(path: Path, batches: Sequence[tuple[Batch, Members]], tally: Tally, settings: str) -> None:
    """`settings` is JSON."""
    header = {
        "batches": [asdict(batch) for batch, _ in batches],
        "tally": tally.to_rows(),
        "settings_digest": digest(settings),
    }
    entries = {"header": pack(header), "settings": pack_text(settings)}
    for number, (_, members) in enumerate(batches):
        entries[f"files{number}"] = pack([members.files, members.stamps])
        entries[f"forests{number}"] = members.forests
    write_archive(path, entries)


def read_plan(path: Path) -> Plan:
    with opened_archive(path) as archive:
        header = unpack(archive["header"])
        return Plan(
            batches=[Batch(**batch) for batch in header["batches"]],
            tally=Tally.from_rows(header["tally"]),
            settings_digest=header["settings_digest"],
        )


def read_plan_settings(path: Path) -> Settings:
    with opened_archive(path) as archive:
        return parse_settings(unpack(archive["settings"]))


def read_members(path: Path, batches: Sequence[int]) -> list[Members]:
    with opened_archive(path) as archive:
        members = []
        for number in batches:
            files, stamps = unpack(archive[f"files{number}"])
            members.append(Members(files=files, stamps=stamps, forests=archive[f"forests{number}"]))
        return members


def cut_evenly(forests: Array, parts: int) -> list[slice]:
    """Up to so many stretches of `MEMBER` rows, which cost about the same and divide no group."""
    if not len(forests):
        return []
    group_starts = np.flatnonzero(np.r_[True, forests["group"][1:] != forests["group"][:-1]])
    seconds = np.add.reduceat(forests["seconds"], group_starts)
    middles = np.cumsum(seconds) - seconds / 2
    part_of_group = (parts * middles / seconds.sum()).astype(int)
    _, first_groups = np.unique(part_of_group, return_index=True)
    starts = group_starts[first_groups].tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(forests)], strict=True)]
