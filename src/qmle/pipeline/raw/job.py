"""One run of qsonic, once its inputs are checked: what to call, and what it will cost."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

_PIXEL_ANGSTROM = 0.8
# A process holds its libraries, and 10,000 subsamples of the variance in each 120 Å, four times over.
_PROCESS_MEGABYTES = 500
_MEGABYTES_AN_ANGSTROM = 1.2
# Flux, noise, weights and eleven diagonals of the resolution.
_BYTES_A_PIXEL = 150
_SET_UP_SECONDS = 60
_SECONDS_A_SPECTRUM = 0.06
# With fewer, a process spends more on compiling than on fitting.
_FEWEST_SPECTRA_A_PROCESS = 200


@dataclass(frozen=True, kw_only=True)
class Job:
    words: list[str]
    """qsonic's options. They name files only by the keys of `links`, or within `inputs/`."""
    links: dict[str, str]
    """Plain names for users' paths, in which cfitsio would read brackets and signs as commands."""
    observed: tuple[float, float]
    quasars: int
    spectra: int
    """More than `quasars` where exposures are read."""
    region_angstrom: float
    """The mean length of a spectrum's region."""
    groups: int
    """HEALPix pixels or tiles. qsonic gives each to one process, and fails if a process gets none."""
    too_few: str
    """What to say if qsonic finds too few spectra."""
    notes: dict[str, int]

    def processes(self, cores: int, megabytes: float = float("inf")) -> int:
        fit_in_memory = (megabytes - self.megabytes(0)) / (self.megabytes(1) - self.megabytes(0))
        return int(max(1, min(cores, self.groups, self.spectra // _FEWEST_SPECTRA_A_PROCESS, fit_in_memory)))

    def megabytes(self, processes: int) -> int:
        each = _PROCESS_MEGABYTES + _MEGABYTES_AN_ANGSTROM * (self.observed[1] - self.observed[0] + 240)
        pixels = self.spectra * self.region_angstrom / _PIXEL_ANGSTROM
        return round(processes * each + pixels * _BYTES_A_PIXEL / 1e6)

    def seconds(self, processes: int) -> float:
        return _SET_UP_SECONDS + _SECONDS_A_SPECTRUM * self.spectra / processes


def write_job(job: Job, path: Path) -> None:
    path.write_text(json.dumps(asdict(job), indent=1), encoding="utf-8")


def read_job(path: Path) -> Job:
    keys = json.loads(path.read_text(encoding="utf-8"))
    return Job(**keys | {"observed": tuple(keys["observed"])})
