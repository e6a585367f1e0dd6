"""Where an estimate's forests come from. A source yields the same ones in every iteration."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from qmle.forest import Forest, ForestStack
from qmle.preparation.census import Census, Fingerprint
from qmle.preparation.intake import as_stack
from qmle.records.tally import Tally
from qmle.run.mean_flux_pass import with_fitted_mean_flux
from qmle.settings import Settings
from qmle.spectra.finding import files_behind, find_files
from qmle.spectra.reading import read_forests, read_stored_spectra


class Source(Protocol):
    def forests(self, tally: Tally) -> Iterator[Forest]:
        """Counts in `tally` what it leaves out."""

    def expected(self) -> int:
        """About how many forests there are in all, by what has been read so far."""


class ListSource:
    def __init__(self, forests: Sequence[Forest]) -> None:
        self._forests = forests

    def forests(self, tally: Tally) -> Iterator[Forest]:
        return iter(self._forests)

    def expected(self) -> int:
        return len(self._forests)


class FileSource:
    def __init__(self, paths: Sequence[Path], settings: Settings, cores: int = 1) -> None:
        self._passed_over = Tally()
        self.files = find_files(paths, self._passed_over)
        self.settings = with_fitted_mean_flux(settings, self.files, cores)
        """The estimate must use these, which hold the mean flux if that is fitted."""
        self._bytes = {file: sum(part.stat().st_size for part in files_behind(file)) for file in self.files}
        self._counts: dict[Path, int] = {}

    def forests(self, tally: Tally) -> Iterator[Forest]:
        tally.absorb(self._passed_over)
        for file in self.files:
            count = 0
            for forest in read_forests(file, self.settings, tally):
                count += 1
                yield forest
            self._counts[file] = count

    def expected(self) -> int:
        """The files that are still to come hold as many forests a byte as those that were read."""
        if not self._counts:
            first = self.files[0]
            self._counts[first] = sum(1 for _ in read_stored_spectra(first, self.settings, Tally()))
        read = sum(self._bytes[file] for file in self._counts)
        return round(sum(self._counts.values()) * sum(self._bytes.values()) / max(read, 1))


def without_copies(source: Source, settings: Settings, tally: Tally) -> Iterator[ForestStack]:
    """Each forest once. When the last has passed, `tally` holds the census."""
    census = Census(settings)
    for stack in map(as_stack, source.forests(tally)):
        if census.admit(Fingerprint.of(stack)):
            yield stack
    tally.absorb(census.tally())
