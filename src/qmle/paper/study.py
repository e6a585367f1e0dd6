"""What every study takes and gives. A study is a module with `study(inputs, paper) -> Outcome`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.table import Table
from matplotlib.figure import Figure

from qmle.io.atomic import atomic_path
from qmle.io.results.power_fits import read_result
from qmle.mocks.survey import MockSurvey
from qmle.paper.claims import Claim, claims_table
from qmle.paper.tables import write_table
from qmle.result import Result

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
