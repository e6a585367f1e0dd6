"""The functions of the Python API. See docs/python.md."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.io.config.settings_file import load_settings, read_settings
from qmle.pipeline.estimate import run_estimate
from qmle.pipeline.sources import FileSource, ListSource, Source
from qmle.records.sums import Tally
from qmle.result import Result
from qmle.settings import Settings

PathLike = str | os.PathLike[str]
SettingsLike = Settings | Mapping[str, Any] | PathLike | None


def estimate(
    spectra: PathLike | Iterable[PathLike] | Iterable[Forest],
    settings: SettingsLike = None,
    *,
    cores: int = 1,
    progress: bool = False,
) -> Result:
    """Measure the 1D power spectrum.

    Args:
        spectra: files and folders, or forests.
        settings: a mapping, a YAML file, a lyspeq config or a result's `settings`. None gives the defaults.
        cores: how many processes to use.
        progress: show a progress bar.
    """
    if cores < 1:
        raise QmleError("cores must be at least 1")
    checked = _checked(settings)
    source = _source(spectra, checked, cores)
    if isinstance(source, FileSource):
        checked = source.settings
    with tempfile.TemporaryDirectory(prefix="qmle-") as scratch:
        return run_estimate(source, checked, Path(scratch), cores=cores, progress=progress)


def read_spectra(paths: PathLike | Iterable[PathLike], settings: SettingsLike = None) -> list[Forest]:
    """The forests in files and folders, before any cut. `settings` may say how to read them."""
    return list(_source(paths, _checked(settings)).forests(Tally()))


def _checked(settings: SettingsLike) -> Settings:
    if isinstance(settings, Settings):
        return settings
    if isinstance(settings, str | os.PathLike):
        return read_settings(Path(settings))
    return load_settings(settings or {}, Path())


def _source(spectra: Any, settings: Settings, cores: int = 1) -> Source:
    items: list[Any] = [spectra] if isinstance(spectra, str | os.PathLike | Forest) else list(spectra)
    if all(isinstance(item, Forest) for item in items):
        return ListSource(items)
    if all(isinstance(item, str | os.PathLike) for item in items):
        return FileSource([Path(item) for item in items], settings, cores)
    raise QmleError("spectra must be either paths or `qmle.Forest` objects")
