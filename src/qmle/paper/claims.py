"""The paper's numbers beside ours."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from astropy.table import Table, vstack

SIGMAS = 3
"""Statistical tolerances are this many standard deviations."""


@dataclass(frozen=True)
class Claim:
    text: str
    paper: float
    """Where the paper gives no number, what its words or the theory imply. `basis` then says so."""
    ours: float
    tolerance: float
    basis: str
    """How the tolerance was set."""
    relation: Literal["equal", "at least"] = "equal"

    @property
    def holds(self) -> bool:
        """False where ours is NaN."""
        shortfall = self.paper - self.ours
        return bool((abs(shortfall) if self.relation == "equal" else shortfall) <= self.tolerance)


def claims_table(claims: Sequence[Claim], target: str) -> Table:
    return Table(
        rows=[
            (f"{target}: {c.text}", c.paper, c.ours, c.tolerance, c.holds, c.relation, target, c.basis)
            for c in claims
        ],
        names=("claim", "paper", "ours", "tolerance", "holds", "relation", "target", "basis"),
        dtype=(str, float, float, float, bool, str, str, str),
    )


def all_claims(paths: Sequence[Path]) -> Table:
    return vstack([Table.read(path, format="ascii.ecsv") for path in paths], metadata_conflicts="silent")
