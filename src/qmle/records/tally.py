"""Counts of what happened to the data, from which the summary and its warnings are written."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field, replace
from enum import StrEnum
from typing import Any, Self, SupportsInt


class FindingKind(StrEnum):
    """The three kinds of finding. The values are the keys under which stored files hold each kind."""

    SKIP = "skipped"
    """Forests that were not used. Each is counted once."""
    NOTE = "notes"
    """Anything else that changed the data, such as pixels that were cut."""
    DOUBT = "doubts"
    """Something that looks wrong. Each becomes a warning."""


@dataclass(frozen=True)
class Finding:
    """One thing that can be counted. Code tells findings apart as records, and never by their words."""

    kind: FindingKind
    code: str
    what: str
    """What is counted, as a phrase for users to read."""
    cure: str = ""
    """The likely cause and what to do about it, in whole sentences without the last full stop."""

    @property
    def sentence(self) -> str:
        """The form in which summaries show the finding, and files store it."""
        return f"{self.what}. {self.cure}" if self.cure else self.what

    def about(self, **details: object) -> "Finding":
        """The finding with the fields in braces filled in, such as the name of a file."""
        return replace(self, what=self.what.format(**details))


def skip(code: str, what: str, cure: str = "") -> Finding:
    """A reason for which a forest is not used."""
    return Finding(FindingKind.SKIP, code, what, cure)


def note(code: str, what: str) -> Finding:
    """Something that was done to the data, which the summary reports without a warning."""
    return Finding(FindingKind.NOTE, code, what)


def doubt(code: str, what: str, cure: str = "") -> Finding:
    """Something that looks wrong, of which the user is warned."""
    return Finding(FindingKind.DOUBT, code, what, cure)


@dataclass(frozen=True, eq=False)
class Tally:
    """How often each finding was made."""

    counts: Counter[Finding] = field(default_factory=Counter)
    examples: dict[Finding, str] = field(default_factory=dict)
    """For some findings, the source of the first forest that showed it."""
    rows_met: dict[Finding, set[int]] = field(default_factory=dict)
    """For findings that count a table's rows, which rows those are, so that none is counted twice."""

    def add(self, finding: Finding, count: SupportsInt = 1, example: str | None = None) -> None:
        """Count a finding. A count of zero leaves no trace."""
        number = int(count)
        if number == 0:
            return
        self.counts[finding] += number
        if example is not None:
            self.examples.setdefault(finding, example)

    def add_rows(self, finding: Finding, rows: Iterable[int]) -> None:
        """Count those of a table's rows that have not been counted under this finding yet."""
        if new := set(rows).difference(self.rows_met.get(finding, ())):
            self.rows_met.setdefault(finding, set()).update(new)
            self.add(finding, len(new))

    def absorb(self, other: "Tally") -> None:
        """Add the counts of another tally to this one, in place."""
        for finding, count in other.counts.items():
            if finding in other.rows_met:
                self.add_rows(finding, other.rows_met[finding])
            else:
                self.add(finding, count, other.examples.get(finding))

    def __add__(self, other: "Tally") -> "Tally":
        total = Tally()
        total.absorb(self)
        total.absorb(other)
        return total

    def of_kind(self, kind: FindingKind) -> Counter[Finding]:
        """A copy of the counts of the skips, of the notes or of the doubts."""
        return Counter({finding: count for finding, count in self.counts.items() if finding.kind == kind})

    @property
    def skipped(self) -> Counter[str]:
        """A copy of the skipped forests' counts by sentence, for showing or storing."""
        return self._by_sentence(FindingKind.SKIP)

    @property
    def notes(self) -> Counter[str]:
        """A copy of the notes' counts by sentence."""
        return self._by_sentence(FindingKind.NOTE)

    @property
    def doubts(self) -> Counter[str]:
        """A copy of the doubts' counts by sentence."""
        return self._by_sentence(FindingKind.DOUBT)

    def _by_sentence(self, kind: FindingKind) -> Counter[str]:
        counts: Counter[str] = Counter()
        for finding, count in self.of_kind(kind).items():
            counts[finding.sentence] += count
        return counts

    def to_json(self) -> dict[str, dict[str, Any]]:
        """The form in power.fits and accumulation files, which hold sentences. `stored_tally` reads it."""
        counts = {kind.value: dict(self._by_sentence(kind)) for kind in FindingKind}
        examples = {finding.sentence: source for finding, source in self.examples.items()}
        return {**counts, "examples": examples}

    def to_entries(self) -> list[list[Any]]:
        """An entry for each finding, with its fields and all that is known of it, for JSON scratch files."""
        return [
            [*astuple(finding), count, self.examples.get(finding), sorted(self.rows_met.get(finding, ()))]
            for finding, count in self.counts.items()
        ]

    @classmethod
    def from_entries(cls, entries: Iterable[list[Any]]) -> Self:
        """The tally that `to_entries` wrote."""
        tally = cls()
        for kind, code, what, cure, count, example, rows in entries:
            finding = Finding(FindingKind(kind), code, what, cure)
            if rows:
                tally.add_rows(finding, rows)
            else:
                tally.add(finding, count, example)
        return tally
