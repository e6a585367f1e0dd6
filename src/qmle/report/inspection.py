"""What `qmle inspect` learns about one file, and how it says so."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.inference.doubts import data_warnings
from qmle.preparation.census import Census, Fingerprint
from qmle.preparation.data_checks import DataChecks
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import prepare_groups
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.estimation import Resolution
from qmle.spectra.conversion import to_forest
from qmle.spectra.reading import read_stored_spectra
from qmle.units import redshift, velocity
from qmle.wording import counted


@dataclass
class Inspection:
    forests: int = 0
    used: int = 0
    blinded: int = 0
    refusal: str | None = None
    tally: Tally = field(default_factory=Tally)
    layouts: set[str] = field(default_factory=set)
    values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """For each quantity, its value in every forest that has it."""

    def lines(self) -> list[str]:
        if self.refusal is not None:
            verdict = "none would be used, because the file is refused"
        else:
            verdict = f"of which {self.used} would be used"
        pixels = self._spans(pixels="{} unmasked pixels a forest")
        facts = {
            "layout": ", ".join(sorted(self.layouts)),
            "forests": f"{self.forests}, {verdict}" if self.forests or self.refusal is None else "",
            "blinded": counted(self.blinded, "forest") if self.blinded else "",
            "grid": self._spans(linear="linear, {} Å", log="logarithmic, {} km/s", uneven="uneven, {} km/s"),
            "length": pixels,
            "z range": self._spans(z="{}"),
            "noise": self._spans(noise="median σ of δ {} a pixel"),
            "resolution": self._spans(
                matrix="matrix of {} diagonals", header="σ = {} km/s in the file", fixed="σ = {} km/s, fixed"
            )
            or ("none" if pixels else ""),
            "refused": self.refusal,
        }
        return [_line(name, text) for name, text in facts.items() if text] + count_lines(self.tally)

    def _spans(self, **forms: str) -> str:
        """Each quantity's least and greatest value, in its form."""
        found = {form: self.values[name] for name, form in forms.items() if self.values[name]}
        return "; ".join(
            form.format(" to ".join(dict.fromkeys(_figure(f(values)) for f in (min, max))))
            for form, values in found.items()
        )

    def measure(self, forest: Forest, resolution: Resolution) -> None:
        self.blinded += forest.blinded
        good = (forest.ivar > 0) & np.isfinite(forest.ivar + forest.delta) & (forest.wavelength > 0)
        self.values["pixels"].append(int(good.sum()))
        if forest.resolution_matrix is not None:
            self.values["matrix"].append(forest.resolution_matrix.shape[1])
        if forest.resolution_sigma is not None:
            self.values["header"].append(forest.resolution_sigma)
        if resolution.source == "fixed":
            self.values["fixed"].append(resolution.fixed_sigma)
        wavelength = np.unique(forest.wavelength[good])
        if len(wavelength) < 2:
            return
        self.values["z"] += redshift(wavelength[[0, -1]]).tolist()
        self.values["noise"].append(float(np.median(forest.ivar[good]) ** -0.5))
        # A grid is even if its steps, but for gaps, scatter by rounding only.
        steps = {"linear": np.diff(wavelength), "log": np.diff(velocity(wavelength))}
        scatter = {kind: np.median(abs(step / np.median(step) - 1)) for kind, step in steps.items()}
        kind = min(scatter, key=scatter.__getitem__)
        if scatter[kind] > 0.005:
            self.values["uneven"].append(float(np.median(steps["log"])))
        else:
            self.values[kind].append(float(np.median(steps[kind])))


class Inspector:
    """Reads, prepares and checks files as an estimate would, but goes on after a refusal."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._census = Census(settings)
        self._checked = Tally()
        self._checks = DataChecks(settings, self._checked)

    def inspect(self, path: Path) -> Inspection:
        found = Inspection()
        try:
            for record in read_stored_spectra(path, self._settings, found.tally):
                found.forests += 1
                found.layouts.add(record.layout)
                try:
                    self._add(to_forest(record, self._settings, found.tally), found)
                except QmleError as error:
                    found.refusal = found.refusal or str(error)
        except QmleError as error:
            found.refusal = found.refusal or str(error)
        faults = [reason for reason in found.tally.counts if reason in findings.WARNING_OF_SKIP]
        if faults and not found.used and found.refusal is None:
            found.refusal = f"{found.tally.examples[faults[0]]}: {faults[0].sentence}"
        return found

    def across_files(self) -> Tally:
        """The counts that belong to no one file."""
        return self._census.tally() + self._checked

    def warnings(self, total: Tally) -> list[str]:
        return data_warnings(total, self._checks.diagnostics(), self._settings.bins)

    def _add(self, forest: Forest, found: Inspection) -> None:
        found.measure(forest, self._settings.resolution)
        stack = as_stack(forest)
        if not self._census.admit(Fingerprint.of(stack)):
            return
        for pieces in prepare_groups(stack, self._settings, found.tally):
            self._checks.add(stack, pieces)
            found.used += 1


def count_lines(tally: Tally) -> list[str]:
    kinds = (("skipped", tally.skipped), ("note", tally.notes))
    return [
        _line(kind, f"{reason}: {n}") for kind, counts in kinds for reason, n in counts.most_common() if n
    ]


def _line(name: str, text: str) -> str:
    return f"  {name:<11} {text}"


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
