"""The first pass over the spectra, which `input.mean_flux: fitted` needs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.preparation.mean_flux_fit import FluxSums, fit_mean_flux, flux_sums
from qmle.records.tally import Tally
from qmle.run.workers import run_jobs
from qmle.settings import Settings
from qmle.settings.input import Input, MeanFluxCurve
from qmle.spectra.reading import read_forests


def with_fitted_mean_flux(
    settings: Settings, files: Sequence[Path], cores: int = 1, *, despite_refusals: bool = False
) -> Settings:
    """The settings with the curve of these files in `input.mean_flux`, or unchanged if they ask for no fit.

    `files` are as `find_files` returns them. With `despite_refusals`, a file that cannot be used is left out.
    """
    if not settings.input.fits_mean_flux:
        return settings
    unfitted = _with_mean_flux(settings, "fitted")
    sums_of = partial(_file_sums, settings=unfitted, despite_refusals=despite_refusals)
    sums_by_file = dict(run_jobs(sums_of, files, cores))
    total = sum((sums_by_file[file] for file in files), FluxSums())
    if not np.any(total.weight):
        return unfitted  # No forest is usable, and the estimate will say why.
    return _with_mean_flux(settings, fit_mean_flux(total))


def with_stored_mean_flux(settings: Settings, files: Sequence[str]) -> Settings:
    """The settings with the curve that the rule `mean_flux` fitted, if `files` holds its output."""
    if not files:
        return settings
    return settings.model_copy(update={"input": Input.model_validate_json(Path(files[0]).read_text())})


def _file_sums(file: Path, settings: Settings, despite_refusals: bool) -> tuple[Path, FluxSums]:
    try:
        return file, flux_sums(read_forests(file, settings, Tally()), settings)
    except QmleError:
        if not despite_refusals:
            raise
        return file, FluxSums()


def _with_mean_flux(settings: Settings, mean_flux: MeanFluxCurve | str) -> Settings:
    return settings.model_copy(update={"input": settings.input.model_copy(update={"mean_flux": mean_flux})})
