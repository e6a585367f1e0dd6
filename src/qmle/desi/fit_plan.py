"""A survey's runs of qsonic, with the calibrations and the mocks that they share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from qmle.desi.qsonic_options import FILE_OPTIONS
from qmle.desi.raw_config import RawConfig
from qmle.digest import digest
from qmle.files.identity import file_identity
from qmle.mocks.raw_settings import RawMocks

_Shared = TypeVar("_Shared")
_FILE_KEYS = ("spectra", "quasars", "mean_flux", "dlas", "bal", "sky_mask")


@dataclass(frozen=True, kw_only=True)
class ContinuumFit:
    raw: RawConfig
    """Its file names start from the working folder, also where they are those of mocks."""
    mocks: Path | None
    """The folder of the mocks that a rule must make first."""
    calibration: str | None
    """The name of the fit that calibrates this one."""

    @property
    def identity(self) -> str:
        """Changes whenever one of the user's files is added, replaced or written to."""
        raw = self.raw
        names = [getattr(raw, key) for key in _FILE_KEYS if key != "spectra"]
        names += [raw.calibration.quasars, raw.calibration.file] if raw.calibration else []
        names += [
            words[0] for key in FILE_OPTIONS if isinstance(words := raw.options.get(key), tuple) and words
        ]
        paths = [Path(name).expanduser() for name in names if isinstance(name, str)]
        files = [file for path in paths if self._is_the_users(path) for file in _files_in(path)]
        spectra = Path(raw.spectra).expanduser()
        listing = _spectra_identity(spectra, bool(raw.exposures)) if self._is_the_users(spectra) else ""
        return digest(listing, [file_identity(file) for file in files])

    def _is_the_users(self, path: Path) -> bool:
        return self.mocks is None or not path.is_relative_to(self.mocks)


class RawPlan:
    """What several runs need is made once, and named after the first of them."""

    def __init__(self, runs: Mapping[str, RawConfig], results: Path) -> None:
        self.mocks: dict[str, RawMocks] = {}
        self.fits: dict[str, ContinuumFit] = {}
        self.true_continua: dict[str, Path] = {}
        """The runs that need no fit, each with the folder of its mocks."""
        calibrations: dict[str, RawConfig] = {}
        for name, raw in runs.items():
            folder = None
            if raw.mocks is not None:
                folder = results / "raw_mocks" / _share(self.mocks, raw.mocks, name)
                raw = _starting_from(folder, raw)
            if folder and raw.true_continuum:
                self.true_continua[name] = folder
                continue
            calibration = None
            if run := raw.calibration_run:
                calibration = _share(
                    calibrations, run, f"calibration-{name}" if calibrations else "calibration"
                )
                self.fits[calibration] = ContinuumFit(raw=run, mocks=folder, calibration=None)
            self.fits[name] = ContinuumFit(raw=raw, mocks=folder, calibration=calibration)
        self.calibrations = list(calibrations)


def _share(known: dict[str, _Shared], wanted: _Shared, new_name: str) -> str:
    name = next((name for name, other in known.items() if other == wanted), new_name)
    known[name] = wanted
    return name


def _starting_from(folder: Path, raw: RawConfig) -> RawConfig:
    changes: dict[str, Any] = {}
    for key in _FILE_KEYS:
        if isinstance(name := getattr(raw, key), str):
            changes[key] = str(folder / Path(name).expanduser())
    return raw.model_copy(update=changes)


def _files_in(path: Path) -> list[Path]:
    return sorted(path.iterdir()) if path.is_dir() else [path]


@cache
def _spectra_identity(folder: Path, exposures: bool) -> str:
    from qmle.desi.release_layout import spectrum_files  # A cluster's jobs need not load the FITS library.

    return digest([(str(file), file_identity(file)) for file in spectrum_files(folder, exposures)])
