"""What every study takes and gives, and how its outcome is written.

A study is a function `(inputs, paper) -> Outcome`. It makes one figure or table from result files, and
states claims, each of which compares a number of ours with the paper's or with what we expect.
"""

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
from qmle.report.fonts import make_legible
from qmle.result import Result
from qmle.results.power_fits import read_result

SIGMAS = 3
"""Statistical tolerances are this many standard deviations."""

Numbers = Mapping[str, Any]
"""The numbers that the paper states for one study: its entry in resources/paper_numbers.yaml."""

_PAGE_CSS = (
    "body{font:14px sans-serif;background:white;color:black}table{border-collapse:collapse}"
    "td,th{padding:3px 10px;text-align:left;border-bottom:1px solid #ddd}.false{background:#fbe0cf}"
)


@dataclass(frozen=True)
class Inputs:
    """The files that a study reads, and the settings of the mocks behind them."""

    files: Mapping[str, Sequence[str]]
    """The paths under each name that the rule gives. A run's repeats and iterations share its name."""
    surveys: Mapping[str, str]
    """The mock settings as JSON, by the name of a run or of a set of mocks that the study makes itself."""

    def path(self, name: str) -> Path:
        """The path of an input that is a single file."""
        return Path(self.files[name][0])

    def result(self, name: str) -> Result:
        """Read an input that is a single result."""
        return read_result(self.path(name))

    def results(self, name: str) -> list[Result]:
        """Read all the results under one name, in the rule's order."""
        return [read_result(path) for path in self.files[name]]

    def mocks(self, name: str) -> MockSurvey:
        """The settings with which the mocks of this name are made."""
        return MockSurvey.model_validate_json(self.surveys[name])


@dataclass(frozen=True)
class Claim:
    """A number that the paper states, beside our own value of it."""

    text: str
    paper: float
    """The paper's value. If it prints none, this is what its words or the theory imply, as `basis` says."""
    ours: float
    tolerance: float
    basis: str
    """How the tolerance was set."""
    relation: Literal["equal", "at least"] = "equal"
    """Whether our value should equal the paper's, or may also exceed it by any amount."""
    source: Literal["paper", "ours"] = "paper"
    """Who makes the claim. The summary counts the paper's claims and our own checks apart."""

    @property
    def holds(self) -> bool:
        """Whether our value meets the paper's within the tolerance. A value of NaN never does."""
        shortfall = self.paper - self.ours
        miss = abs(shortfall) if self.relation == "equal" else shortfall
        return bool(miss <= self.tolerance)


@dataclass(frozen=True)
class Check(Claim):
    """Something that we expect and the paper does not state. `paper` holds the expected value."""

    source: Literal["paper", "ours"] = "ours"


@dataclass(frozen=True)
class Outcome:
    """What a study gives: its claims, with a figure or tables or both."""

    claims: list[Claim]
    figure: Figure | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    """Each table under the stem of the file name that it is written to."""


def write_outcome(outcome: Outcome, paths: Sequence[Path], note: str) -> None:
    """Write a study's files, each marked with `note` unless that is empty.

    The last path takes the claims. Of the others, a PDF or PNG takes the figure, and any other file takes
    the table that is named like its stem.
    """
    if note and outcome.figure is not None:
        make_legible(outcome.figure.suptitle(note, color="#D55E00", fontsize=8, parse_math=False))
    *shown, claims_path = paths
    for path in shown:
        if path.suffix in (".pdf", ".png"):
            assert outcome.figure is not None
            with atomic_path(path) as partial:
                outcome.figure.savefig(partial, dpi=200)
            # Laying the figure out takes as long as drawing it, and the next format needs no new layout.
            outcome.figure.set_layout_engine("none")
        else:
            write_table(outcome.tables[path.stem], path, note)
    write_table(claims_table(outcome.claims, claims_path.stem), claims_path, note)


def claims_table(claims: Sequence[Claim], target: str) -> Table:
    """The claims of the study that makes `target`, as a table with one row per claim."""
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
    """Read the studies' tables of claims and join them. `meta["summary"]` says how many claims hold."""
    tables = [Table.read(path, format="ascii.ecsv") for path in paths]
    joined = vstack(tables, metadata_conflicts="silent")
    sentences = []
    for source, name in (("paper", "the paper's claims"), ("ours", "our own checks")):
        holds = joined["holds"][joined["source"] == source]
        sentences.append(f"Of {name}, {holds.sum()} of {len(holds)} hold.")
    joined.meta["summary"] = " ".join(sentences)
    return joined


def write_table(table: Table, path: Path, note: str) -> None:
    """Write a table with its note: as a page for the report if the path ends in .html, or else as ECSV."""
    with atomic_path(path) as partial:
        if path.suffix == ".html":
            partial.write_text(_html_page(table, path.stem, note), encoding="utf-8")
        else:
            meta = {**table.meta, "note": note} if note else table.meta
            Table(table, meta=meta).write(partial, format="ascii.ecsv")


def _html_page(table: Table, title: str, note: str) -> str:
    headings = [f"{name} [{column.unit}]" if column.unit else name for name, column in table.columns.items()]
    lines = [
        f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title><style>{_PAGE_CSS}</style>',
        f"<h2>{escape(title)}</h2>",
        *(f"<p>{escape(text)}</p>" for text in (note, table.meta.get("summary")) if text),
        "<table>",
        "<tr>" + "".join(f"<th>{escape(heading)}</th>" for heading in headings),
        *map(_html_row, table),
        "</table>\n",
    ]
    return "\n".join(lines)


def _html_row(row: Row) -> str:
    """One row of a page, which is shaded if it is a claim that does not hold."""
    failed = "holds" in row.colnames and not row["holds"]
    cells = [f"{value:.5g}" if isinstance(value, np.floating) else str(value) for value in row]
    start = '<tr class="false">' if failed else "<tr>"
    return start + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
