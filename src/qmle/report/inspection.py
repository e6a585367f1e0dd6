"""What `qmle inspect` finds in each file, and the lines in which it says so."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.inference.doubts import data_warnings
from qmle.inference.flux_doubts import flux_warnings
from qmle.inference.input_doubts import input_warnings
from qmle.preparation.census import Census, Fingerprint
from qmle.preparation.continuum import forest_with_continuum_divided
from qmle.preparation.data_checks import DataChecks
from qmle.preparation.intake import as_stack
from qmle.preparation.masks import count_rows_met
from qmle.preparation.prepare import prepare_stack
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.estimation import Resolution
from qmle.spectra import reader_findings
from qmle.spectra.conversion import to_forest
from qmle.spectra.quasar_facts import catalogue_size
from qmle.spectra.reading import read_stored_spectra
from qmle.spectra.sdss import SDSS_LAYOUT
from qmle.units import Array, redshift, velocity
from qmle.wording import counted

# A grid is even if its steps typically depart from their median by no more than this share, as by rounding.
_MOST_SCATTER_OF_EVEN_STEPS = 0.005


@dataclass
class Inspection:
    """What was found in one file."""

    forests: int = 0
    used: int = 0
    """How many of the forests an estimate would use."""
    blinded: int = 0
    refusal: str | None = None
    """The first error at which an estimate would stop, if there is one."""
    tally: Tally = field(default_factory=Tally)
    layouts: set[str] = field(default_factory=set)
    values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """For each quantity, its value in every forest that has it."""

    @classmethod
    def of_worse_spectrum(cls) -> "Inspection":
        """The inspection of an SDSS file whose quasar has a better spectrum in another."""
        found = cls(forests=1, layouts={SDSS_LAYOUT})
        found.tally.add(reader_findings.SDSS_REPEATS)
        return found

    def lines(self) -> list[str]:
        """The lines to print under the file's name. A fact that is not known gets no line."""
        length = self._spans(pixels="{} unmasked pixels a forest")
        resolution = self._spans(
            matrix="matrix of {} diagonals", header="σ = {} km/s in the file", fixed="σ = {} km/s, fixed"
        )
        if length and not resolution:
            resolution = "none"
        facts = {
            "layout": ", ".join(sorted(self.layouts)),
            "forests": self._forests_and_use(),
            "blinded": counted(self.blinded, "forest") if self.blinded else "",
            "grid": self._spans(linear="linear, {} Å", log="logarithmic, {} km/s", uneven="uneven, {} km/s"),
            "length": length,
            "z range": self._spans(z="{}"),
            "noise": self._spans(noise="median σ of δ {} a pixel"),
            "resolution": resolution,
            "refused": self.refusal,
        }
        return [_line(name, text) for name, text in facts.items() if text] + count_lines(self.tally)

    def measure(self, forest: Forest, resolution: Resolution) -> None:
        """Add one forest's length, resolution, redshifts, noise and grid to `values`."""
        if forest.blinded:
            self.blinded += 1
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
        kind, step = _kind_of_grid(wavelength)
        self.values[kind].append(step)

    def _forests_and_use(self) -> str:
        if self.refusal is None:
            return f"{self.forests}, of which {self.used} would be used"
        if self.forests:
            return f"{self.forests}, none would be used, because the file is refused"
        return ""

    def _spans(self, **templates: str) -> str:
        """Fill each quantity's template with the span of its values, and join those that have any."""
        filled = [
            text.format(_span(self.values[name])) for name, text in templates.items() if self.values[name]
        ]
        return "; ".join(filled)


class Inspector:
    """Reads, prepares and checks files as an estimate would, but goes on after a refusal."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._census = Census(settings)
        self._checked = Tally()
        self._checks = DataChecks(settings, self._checked)

    def inspect(self, path: Path) -> Inspection:
        """Read and check one file. An error becomes the inspection's `refusal`, and is not raised."""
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
        # A spectrum that the reader itself skips, such as a star's, was not counted above.
        found.forests = found.forests or found.tally.skipped.total()
        # A file is also refused if it gives no forest, and a fault such as a missing resolution is to blame.
        faults = [reason for reason in found.tally.counts if reason in findings.WARNING_OF_SKIP]
        if faults and not found.used and found.refusal is None:
            found.refusal = f"{found.tally.examples[faults[0]]}: {faults[0].sentence}"
        return found

    def across_files(self) -> Tally:
        """The counts that belong to no single file, such as those of copies and of the checks on the data."""
        return self._census.tally() + self._checked + catalogue_size(self._settings)

    def warnings(self, total: Tally, used: int) -> list[str]:
        """The warnings about all the files that were inspected, whose counts add up to `total`."""
        settings, diagnostics = self._settings, self._checks.diagnostics()
        of_inputs = [*input_warnings(settings, total), *flux_warnings(settings, total, diagnostics, used)]
        return data_warnings(total, diagnostics, settings.bins) + [warning.sentence for warning in of_inputs]

    def _add(self, forest: Forest, found: Inspection) -> None:
        found.measure(forest_with_continuum_divided(forest, self._settings), self._settings.resolution)
        stack = as_stack(forest)
        count_rows_met(stack, self._settings, found.tally)
        if not self._census.admit(Fingerprint.of(stack)):
            return
        for pieces in prepare_stack(stack, self._settings, found.tally):
            self._checks.add(stack, pieces)
            found.used += 1


def count_lines(tally: Tally) -> list[str]:
    """A line for each reason why forests were skipped, and then for each note, the commonest first."""
    skipped = [_line("skipped", f"{reason}: {count}") for reason, count in tally.skipped.most_common()]
    notes = [_line("note", f"{note}: {count}") for note, count in tally.notes.most_common()]
    return skipped + notes


def _kind_of_grid(wavelength: Array) -> tuple[str, float]:
    """Whether a grid is "linear", "log" or "uneven", and its median step: in Å if linear, else in km/s."""
    steps = {"linear": np.diff(wavelength), "log": np.diff(velocity(wavelength))}
    # Medians pass over the long steps across masked pixels.
    scatter = {kind: np.median(abs(step / np.median(step) - 1)) for kind, step in steps.items()}
    kind = min(scatter, key=lambda kind: scatter[kind])
    if scatter[kind] > _MOST_SCATTER_OF_EVEN_STEPS:
        return "uneven", float(np.median(steps["log"]))
    return kind, float(np.median(steps[kind]))


def _line(name: str, text: str) -> str:
    return f"  {name:<11} {text}"


def _span(values: list[float]) -> str:
    """The least and the greatest value, as in "2.1 to 3.4", or one number if they print alike."""
    least, greatest = _rounded(min(values)), _rounded(max(values))
    return least if least == greatest else f"{least} to {greatest}"


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
