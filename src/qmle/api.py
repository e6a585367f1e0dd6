"""The functions of the Python API. See docs/how-to/python.md."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qmle.config.settings_file import load_settings, read_settings
from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.inference.comparison import compare_powers
from qmle.inference.error_budget import with_error_budget
from qmle.records.differences import Comparison
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.results.power_fits import read_result
from qmle.settings import Settings
from qmle.settings.systematics import Systematics
from qmle.spectra.finding import find_files
from qmle.spectra.reading import read_forests
from qmle.tables.power_tables import read_power

PathLike = str | os.PathLike[str]
SettingsLike = Settings | Mapping[str, Any] | PathLike | None
ResultLike = Result | PathLike


def estimate(
    spectra: PathLike | Iterable[PathLike] | Iterable[Forest],
    settings: SettingsLike = None,
    *,
    cores: int = 1,
    progress: bool = False,
) -> Result:
    """Measure the 1D power spectrum of some spectra, and return it as a `Result`.

    This does what `qmle estimate` does, but writes no files. See docs/how-to/python.md.

    Args:
        spectra: a file or folder, a list of files and folders, or a list of `Forest` objects.
        settings: a dictionary with the keys of docs/reference/settings.md, the path of a YAML file or of a
            lyspeq config, or the `settings` of a result. `None` gives the defaults.
        cores: the number of processes to use.
        progress: whether to show a progress bar.
    """
    # The estimator loads its compiler, which the functions on finished results can do without.
    from qmle.run.local import estimate_files, estimate_forests

    if cores < 1:
        raise QmleError("cores must be at least 1")
    checked = _checked(settings)
    items = _listed(spectra)
    with tempfile.TemporaryDirectory(prefix="qmle-") as scratch:
        if all(isinstance(item, Forest) for item in items):
            return estimate_forests(items, checked, Path(scratch), cores=cores, progress=progress)
        return estimate_files(_paths(items), checked, Path(scratch), cores=cores, progress=progress)


def read_spectra(paths: PathLike | Iterable[PathLike], settings: SettingsLike = None) -> list[Forest]:
    """Read spectra from files, and return them as a list of `Forest` objects, before any cut.

    With `input.continuum`, each forest is divided by its fitted continuum, and pixels that have no continuum
    are masked.

    Args:
        paths: a file or folder, or a list of them. The layouts are those of docs/reference/input-formats.md.
        settings: settings in any form that `estimate` takes. They say how to read the files, and which header
            cards to keep for splits, exposures and absorbers.
    """
    from qmle.preparation.continuum import forest_with_continuum_divided
    from qmle.run.first_pass import with_sample_fit
    from qmle.run.ranking import without_worse_spectra

    checked = _checked(settings)
    items = _listed(paths)
    if all(isinstance(item, Forest) for item in items):
        return items
    files = without_worse_spectra(find_files(_paths(items), Tally()), checked)
    checked = with_sample_fit(checked, files)
    forests = (forest for file in files for forest in read_forests(file, checked, Tally()))
    return [forest_with_continuum_divided(forest, checked) for forest in forests]


def compare(
    first: ResultLike,
    second: ResultLike,
    *,
    k_range: tuple[float, float] | None = None,
    z_range: tuple[float, float] | None = None,
    columns: Sequence[str] = (),
) -> Comparison:
    """Test whether two measurements agree, and return a `Comparison`.

    It holds the first power less the second, with the χ² and p-value of that difference. For two results, the
    errors allow for the quasars that they share. See docs/how-to/splits.md.

    Args:
        first: a `Result`, the path of its file or folder, or the path of a published table.
        second: the measurement to subtract, in any of the same forms.
        k_range: compare only the bins within `(low, high)` in k, in s/km.
        z_range: compare only the bins within `(low, high)` in redshift.
        columns: the names of a text table's columns in order, in place of its header.
    """
    sides = [s if isinstance(s, Result) else read_power(Path(s), columns) for s in (first, second)]
    names = _name(first, "first"), _name(second, "second")
    return compare_powers(*sides, names=names, k_range=k_range, z_range=z_range)


def apply_systematics(
    result: Result,
    systematics: Mapping[str, Any] | Systematics | None = None,
    *,
    variants: Mapping[str, ResultLike] | None = None,
) -> Result:
    """Return a copy of a result with its systematic errors and its correction.

    They replace any that the result had. No spectra are read. See docs/how-to/error-budget.md.

    Args:
        result: the measurement, after any side band has been subtracted.
        systematics: a dictionary with the keys of the setting `systematics`. `None` takes the result's own.
        variants: a dictionary from each name that a term gives as `variant` or `baseline` to that `Result`,
            or to the path of its file or folder.
    """
    if systematics is None:
        systematics = result.settings.systematics
    elif not isinstance(systematics, Systematics):
        systematics = load_settings({"systematics": systematics}, Path()).systematics
    variants = variants or {}
    if unused := sorted(variants.keys() - set(systematics.variants)):
        named = ", ".join(systematics.variants) or "none"
        raise QmleError(
            f"no term of `systematics` needs the variant {unused[0]}; those that it names are: {named}"
        )
    results = {name: v if isinstance(v, Result) else read_result(Path(v)) for name, v in variants.items()}
    return with_error_budget(result, systematics, results)


def _checked(settings: SettingsLike) -> Settings:
    if isinstance(settings, Settings):
        return settings
    if isinstance(settings, str | os.PathLike):
        return read_settings(Path(settings))
    return load_settings(settings or {}, Path())


def _listed(spectra: Any) -> list[Any]:
    return [spectra] if isinstance(spectra, str | os.PathLike | Forest) else list(spectra)


def _paths(items: list[Any]) -> list[Path]:
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise QmleError("spectra must be either paths or `qmle.Forest` objects")
    return [Path(item) for item in items]


def _name(side: ResultLike, otherwise: str) -> str:
    return otherwise if isinstance(side, Result) else str(side)
