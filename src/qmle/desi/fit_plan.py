"""A survey's runs of qsonic, with the calibrations and the mocks that they share.

Every job of the workflow imports this module, so it must not load the FITS libraries, SciPy or numba.
"""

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
# The keys of `survey.raw` that may name a table, and all those that may name a file or folder.
_TABLE_KEYS = ("quasars", "mean_flux", "dlas", "bal", "sky_mask")
_FILE_KEYS = ("spectra", *_TABLE_KEYS)


@dataclass(frozen=True, kw_only=True)
class ContinuumFit:
    """One run of qsonic, and what the workflow must make before it."""

    raw: RawConfig
    """The run's config. Its file names start from the working folder, even those of mocks."""
    mocks: Path | None
    """The folder of the mocks that a rule must make first. None if the user gives the spectra."""
    calibration: str | None
    """The name of the fit that calibrates this one, if there is one."""

    @property
    def identity(self) -> str:
        """A digest that changes whenever one of the user's input files is added, replaced or written to."""
        paths = [path for path in self._table_paths() if self._is_the_users(path)]
        files = [file for path in paths for file in _files_in(path)]
        spectra = Path(self.raw.spectra).expanduser()
        of_spectra = ""
        if self._is_the_users(spectra):
            of_spectra = _spectra_identity(spectra, bool(self.raw.exposures))
        return digest(of_spectra, [file_identity(file) for file in files])

    def _table_paths(self) -> list[Path]:
        """Every file or folder that the config names, apart from the spectra."""
        raw = self.raw
        values = [getattr(raw, key) for key in _TABLE_KEYS]
        if raw.calibration is not None:
            values += [raw.calibration.quasars, raw.calibration.file]
        for option in FILE_OPTIONS:
            words = raw.options.get(option)
            if isinstance(words, tuple) and words:
                values.append(words[0])
        return [Path(value).expanduser() for value in values if isinstance(value, str)]

    def _is_the_users(self, path: Path) -> bool:
        """False for a file of the mocks, which the workflow makes and tracks itself."""
        return self.mocks is None or not path.is_relative_to(self.mocks)


class RawPlan:
    """The mocks and continuum fits that a survey's runs need.

    Mocks or a calibration that several runs need are made once, and named after the first of those runs.
    """

    def __init__(self, runs: Mapping[str, RawConfig], results: Path) -> None:
        self.mocks: dict[str, RawMocks] = {}
        self.fits: dict[str, ContinuumFit] = {}
        self.true_continua: dict[str, Path] = {}
        """The runs that take their mocks' true δ and so need no fit, each with the folder of its mocks."""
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
                new_name = f"calibration-{name}" if calibrations else "calibration"
                calibration = _share(calibrations, run, new_name)
                self.fits[calibration] = ContinuumFit(raw=run, mocks=folder, calibration=None)
            self.fits[name] = ContinuumFit(raw=raw, mocks=folder, calibration=calibration)
        self.calibrations = list(calibrations)
        """The names of the fits that serve only to calibrate others."""


def _share(known: dict[str, _Shared], wanted: _Shared, new_name: str) -> str:
    """The name under which `known` holds `wanted`. If it is not there yet, it is added as `new_name`."""
    name = next((name for name, other in known.items() if other == wanted), new_name)
    known[name] = wanted
    return name


def _starting_from(folder: Path, raw: RawConfig) -> RawConfig:
    """The same config, with its relative file names taken from `folder`."""
    changes: dict[str, Any] = {}
    for key in _FILE_KEYS:
        if isinstance(name := getattr(raw, key), str):
            changes[key] = str(folder / Path(name).expanduser())
    if raw.calibration is not None and raw.calibration.quasars is not None:
        quasars = str(folder / Path(raw.calibration.quasars).expanduser())
        changes["calibration"] = raw.calibration.model_copy(update={"quasars": quasars})
    return raw.model_copy(update=changes)


def _files_in(path: Path) -> list[Path]:
    return sorted(path.iterdir()) if path.is_dir() else [path]


@cache
def _spectra_identity(folder: Path, exposures: bool) -> str:
    """A digest of the name and identity of every file of spectra that a run might read."""
    from qmle.desi.release_layout import spectrum_files  # This loads the FITS libraries.

    return digest([(str(file), file_identity(file)) for file in spectrum_files(folder, exposures)])
