"""The paper's numbers beside ours, and our own checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from astropy.table import Table, vstack

SIGMAS = 3
"""Statistical tolerances are this many standard deviations."""


@dataclass(frozen=True)
class Claim:
    """Something that the paper states."""

    text: str
    paper: float
    """Where the paper gives no number, what its words or the theory imply. `basis` then says so."""
    ours: float
    tolerance: float
    basis: str
    """How the tolerance was set."""
    relation: Literal["equal", "at least"] = "equal"
    source: Literal["paper", "ours"] = "paper"

    @property
    def holds(self) -> bool:
        """False where ours is NaN."""
        shortfall = self.paper - self.ours
        miss = abs(shortfall) if self.relation == "equal" else shortfall
        return bool(miss <= self.tolerance)


@dataclass(frozen=True)
class Check(Claim):
    """Something that we expect and the paper does not state. `paper` holds the expected value."""

    source: Literal["paper", "ours"] = "ours"


def claims_table(claims: Sequence[Claim], target: str) -> Table:
    rows = [
        (f"{target}: {c.text}", c.paper, c.ours, c.tolerance, c.holds, c.relation, target, c.basis, c.source)
        for c in claims
    ]
    return Table(
        rows=rows,
        names=("claim", "paper", "ours", "tolerance", "holds", "relation", "target", "basis", "source"),
        dtype=(str, float, float, float, bool, str, str, str, str),
    )


def all_claims(paths: Sequence[Path]) -> Table:
    """The studies' tables as one, with their count in `meta["summary"]`."""
    table = vstack([Table.read(path, format="ascii.ecsv") for path in paths], metadata_conflicts="silent")
    counts = []
    for source, name in (("paper", "the paper's claims"), ("ours", "our own checks")):
        holds = table["holds"][table["source"] == source]
        counts.append(f"Of {name}, {holds.sum()} of {len(holds)} hold.")
    table.meta["summary"] = " ".join(counts)
    return table
