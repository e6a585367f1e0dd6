"""The quasars that a run will read: those of the catalogue that reach the region and have a spectrum."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.pipeline.raw.catalogue import Quasars, read_quasars, select
from qmle.pipeline.raw.config import Raw
from qmle.pipeline.raw.coverage import Coverage, reaches
from qmle.pipeline.raw.layout import Layout, find_layout
from qmle.pipeline.raw.store import Store
from qmle.units import Array

# A few quasars may lack a spectrum. If most do, the catalogue is that of other spectra.
_MOST_ABSENT_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    layout: Layout
    catalogue: Quasars
    """All rows, to which the masks' tables are matched."""
    quasars: Quasars
    arms: list[str]
    spectra: Array
    """How many spectra of each quasar are fitted."""
    coverage: Coverage
    notes: Counter[str]


def choose_sample(raw: Raw) -> Sample:
    folder, path = Path(raw.spectra).expanduser(), Path(raw.quasars).expanduser()
    layout = find_layout(folder)
    if raw.exposures and layout is not Layout.HEALPIX:
        raise QmleError(f"{folder}: qsonic reads exposures only from DESI's folder `healpix`; give that")
    catalogue = read_quasars(path, folder, layout)
    notes: Counter[str] = Counter()
    quasars = _in_surveys(catalogue, raw, notes)
    quasars = _in_range(quasars, raw, raw.observed, notes)

    store = Store(folder, layout, raw, quasars)
    quasars = quasars | {"SPECTRA": store.count_spectra()}
    absent = quasars["SPECTRA"] == 0
    if absent.mean() > _MOST_ABSENT_SHARE:
        raise QmleError(
            f"{path}: {absent.sum()} of {len(absent)} TARGETIDs are not in their files under {folder}; "
            "give the catalogue of these spectra"
        )
    notes["quasars of the catalogue that are not in their file of spectra"] = int(absent.sum())
    observed = store.within_arms(raw.observed)
    quasars = _in_range(select(quasars, ~absent), raw, (np.floor(observed[0]), np.ceil(observed[1])), notes)
    spectra = quasars.pop("SPECTRA")
    return Sample(
        layout=layout,
        catalogue=catalogue,
        quasars=quasars,
        arms=store.arms,
        spectra=spectra,
        coverage=Coverage.of(np.repeat(quasars["Z"], spectra), raw.rest_frame, observed),
        notes=+notes,
    )


def catalogue_coverage(raw: Raw) -> Coverage:
    """From the catalogue alone."""
    folder = Path(raw.spectra).expanduser()
    catalogue = read_quasars(Path(raw.quasars).expanduser(), folder, find_layout(folder))
    z = _in_surveys(catalogue, raw, Counter())["Z"]
    return Coverage.of(z[reaches(z, raw.rest_frame, raw.observed, 0)], raw.rest_frame, raw.observed)


def _in_surveys(quasars: Quasars, raw: Raw, notes: Counter[str]) -> Quasars:
    if raw.surveys is None or "SURVEY" not in quasars:
        return quasars
    kept = np.isin(quasars["SURVEY"], raw.surveys)
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its SURVEY is {', '.join(np.unique(quasars['SURVEY']))}, and "
            f"`survey.raw.surveys` keeps only {', '.join(raw.surveys)}; change or remove that key"
        )
    notes["quasars of other surveys"] += int(np.sum(~kept))
    return select(quasars, kept)


def _in_range(quasars: Quasars, raw: Raw, observed: tuple[float, ...], notes: Counter[str]) -> Quasars:
    z, (blue, red) = quasars["Z"], raw.rest_frame
    kept = reaches(z, raw.rest_frame, observed, _least_share(raw))
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its quasars have z = {z.min():.2f} to {z.max():.2f}, and {blue:g} to "
            f"{red:g} Å is observed only for z = {observed[0] / red - 1:.2f} to "
            f"{observed[1] / blue - 1:.2f}; give such quasars, or change `observed` or `rest_frame`"
        )
    notes[f"quasars whose {blue:g} to {red:g} Å lies outside the observed range"] += int(np.sum(~kept))
    return select(quasars, kept)


def _least_share(raw: Raw) -> float:
    """qsonic's `--skip`. Without the option it takes 0.2 too."""
    words = raw.all_options["skip"]
    try:
        return float(words[0]) if isinstance(words, tuple) else 0.2
    except (ValueError, IndexError):
        raise QmleError("setting survey.raw.options: skip must be a number from 0 to 1") from None
