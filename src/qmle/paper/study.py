"""What every study takes and gives: its inputs, its figure or tables, and its claims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy.table import Row, Table, vstack
from matplotlib.figure import Figure

from qmle.files.atomic import atomic_path
from qmle.mocks.delta_settings import MockSurvey
from qmle.result import Result
from qmle.results.power_fits import read_result

# MERGED: The paper's numbers beside ours, and our own checks.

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


# MERGED: Tables as ECSV, and as pages for the report.

_STYLE = (
    "body{font:14px sans-serif;background:white;color:black}table{border-collapse:collapse}"
    "td,th{padding:3px 10px;text-align:left;border-bottom:1px solid #ddd}.false{background:#fbe0cf}"
)


def write_table(table: Table, path: Path, note: str) -> None:
    with atomic_path(path) as partial:
        if path.suffix == ".html":
            partial.write_text(_page(table, path.stem, note), encoding="utf-8")
        else:
            marked = Table(table, meta={**table.meta, "note": note} if note else table.meta)
            marked.write(partial, format="ascii.ecsv")


def _page(table: Table, title: str, note: str) -> str:
    headings = [f"{name} [{column.unit}]" if column.unit else name for name, column in table.columns.items()]
    lines = [
        f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>',
        f"<h2>{escape(title)}</h2>",
        *(f"<p>{escape(text)}</p>" for text in (note, table.meta.get("summary")) if text),
        "<table>",
        "<tr>" + "".join(f"<th>{escape(heading)}</th>" for heading in headings),
        *map(_row, table),
        "</table>\n",
    ]
    return "\n".join(lines)


def _row(row: Row) -> str:
    """A claim that does not hold is shaded."""
    failed = "holds" in row.colnames and not row["holds"]
    cells = [f"{value:.5g}" if isinstance(value, np.floating) else str(value) for value in row]
    start = '<tr class="false">' if failed else "<tr>"
    return start + "".join(f"<td>{escape(cell)}</td>" for cell in cells)


# MERGED: What every study takes and gives. A study is a module with `study(inputs, paper) -> Outcome`.

Numbers = Mapping[str, Any]
"""The study's entry in resources/paper_numbers.yaml."""


@dataclass(frozen=True)
class Inputs:
    """Files by the names that the rule gives them, and each run's mock settings as JSON."""

    files: Mapping[str, Sequence[str]]
    surveys: Mapping[str, str]

    def path(self, name: str) -> Path:
        return Path(self.files[name][0])

    def result(self, name: str) -> Result:
        return read_result(self.path(name))

    def results(self, name: str) -> list[Result]:
        return [read_result(path) for path in self.files[name]]

    def mocks(self, name: str) -> MockSurvey:
        return MockSurvey.model_validate_json(self.surveys[name])


@dataclass(frozen=True)
class Outcome:
    claims: list[Claim]
    figure: Figure | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    """By the stem of their file names."""


def write_outcome(outcome: Outcome, paths: Sequence[Path], note: str) -> None:
    """The last path takes the claims, and the others what their names say. `note` marks them all."""
    if note and outcome.figure is not None:
        outcome.figure.suptitle(note, color="#D55E00", fontsize=8, parse_math=False)
    *shown, claims_path = paths
    for path in shown:
        if path.suffix in (".pdf", ".png"):
            assert outcome.figure is not None
            with atomic_path(path) as partial:
                outcome.figure.savefig(partial, dpi=200)
            outcome.figure.set_layout_engine("none")  # It takes as long as drawing, and would not change.
        else:
            write_table(outcome.tables[path.stem], path, note)
    write_table(claims_table(outcome.claims, claims_path.stem), claims_path, note)
