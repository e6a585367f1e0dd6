"""The first pass over the spectra, which fits the sample's mean flux or the template of its continuum.

The fit takes the place of the word `fitted` in the settings. So every batch gets it, and the result keeps it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from qmle.digest import digest
from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.preparation.census import Fingerprint
from qmle.preparation.mean_flux_fit import FluxSums, fit_mean_flux, flux_sums
from qmle.preparation.template_fit import MOST_FORESTS, BinnedForest, binned_forests, fit_template, rest_cells
from qmle.records.tally import Tally
from qmle.run.ranking import without_worse_spectra
from qmle.run.workers import run_jobs_in_order
from qmle.settings import Settings
from qmle.settings.input import Input
from qmle.spectra.reading import read_forests

_Reduced = TypeVar("_Reduced")


def with_sample_fit(
    settings: Settings, files: Sequence[Path], cores: int = 1, *, despite_refusals: bool = False
) -> Settings:
    """The settings with the mean flux or the template of these files, or unchanged if they ask for no fit.

    `files` are as `find_files` returns them. With `despite_refusals`, a file that cannot be used is left out.
    A sample without any usable forest is not refused here, since the estimate can say why there is none.
    """
    if settings.input.needs_first_pass:
        files = without_worse_spectra(files, settings, cores)
    if settings.input.fits_mean_flux:
        return _with_mean_flux(settings.with_input(mean_flux="fitted"), files, cores, despite_refusals)
    if settings.input.continuum is not None:
        return _with_template(settings.with_input(continuum="fitted"), files, cores, despite_refusals)
    return settings


def with_stored_fit(settings: Settings, files: Sequence[str]) -> Settings:
    """The settings with the fit that the rule `mean_flux` made, if `files` holds its output."""
    if not files:
        return settings
    return settings.model_copy(update={"input": Input.model_validate_json(Path(files[0]).read_text())})


def _with_mean_flux(
    settings: Settings, files: Sequence[Path], cores: int, despite_refusals: bool
) -> Settings:
    sums_of = partial(_reduce_file, reduce=flux_sums, settings=settings, despite_refusals=despite_refusals)
    total = sum(run_jobs_in_order(sums_of, files, cores), FluxSums())
    return settings.with_input(mean_flux=fit_mean_flux(total)) if np.any(total.weight) else settings


def _with_template(settings: Settings, files: Sequence[Path], cores: int, despite_refusals: bool) -> Settings:
    """Files are read until there are enough forests, in an order that their names alone decide."""
    shuffled = sorted(files, key=lambda file: (digest(file.name), str(file)))
    flux_only = settings.without_resolution()
    bin_file = partial(
        _reduce_file, reduce=_first_binned, settings=flux_only, despite_refusals=despite_refusals
    )
    # A copy of a forest has the same fingerprint, and so enters once.
    sample: dict[Fingerprint, BinnedForest] = {}
    with closing(run_jobs_in_order(bin_file, shuffled, cores)) as binned_files:
        for forests in binned_files:
            sample |= {forest.fingerprint: forest for forest in forests}
            if len(sample) >= MOST_FORESTS:
                break
    template = fit_template(list(sample.values())[:MOST_FORESTS], rest_cells(settings))
    return settings.with_input(continuum=template)


def _first_binned(forests: Iterator[Forest], settings: Settings) -> list[BinnedForest]:
    return list(islice(binned_forests(forests, settings), MOST_FORESTS))


def _reduce_file(
    file: Path,
    reduce: Callable[[Iterator[Forest], Settings], _Reduced],
    settings: Settings,
    despite_refusals: bool,
) -> _Reduced:
    try:
        return reduce(read_forests(file, settings, Tally()), settings)
    except QmleError:
        if not despite_refusals:
            raise
        return reduce(iter(()), settings)
