"""The quasars that a run will read: those of the catalogue that reach the region and have a spectrum."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.pipeline.raw.catalogue import Quasars, read_quasars, select
from qmle.pipeline.raw.config import Raw
from qmle.pipeline.raw.coverage import Coverage, reaches
from qmle.pipeline.raw.layout import Contents, Layout, file_names, find_layout, read_contents, stored_file
from qmle.units import Array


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

    if raw.exposures == "after":
        _find_files(folder, file_names(quasars, layout, exposures=True), path)
    names = file_names(quasars, layout, exposures=raw.exposures == "before")
    needs_resolution = layout is not Layout.QUICKQUASARS and not raw.all_options.get("skip-resomat")
    files = _find_files(folder, names, path)
    first = next(iter(files.values()))
    contents = read_contents(first, needs_resolution)
    arms = _choose_arms(raw, first, contents)

    spectra = np.ones(len(names), dtype=int)
    order = np.argsort(names)
    for name, rows in zip(
        files, np.split(order, np.unique(names[order], return_index=True)[1][1:]), strict=True
    ):
        # Unpacking a whole survey's exposures once more would take longer than fitting them.
        if files[name].suffix != ".gz" or files[name] == first:
            spectra[rows] = _count_spectra(
                files[name], quasars["TARGETID"][rows], raw, contents, arms, needs_resolution
            )
    if np.mean(spectra == 0) > 0.5:
        raise QmleError(
            f"{path}: {np.sum(spectra == 0)} of {len(spectra)} TARGETIDs are not in their files under "
            f"{folder}; give the catalogue of these spectra"
        )
    notes["quasars of the catalogue that are not in their file of spectra"] = int(np.sum(spectra == 0))
    quasars["SPECTRA"] = spectra
    quasars = select(quasars, spectra > 0)

    recorded = contents.arms[arms[0]][0], contents.arms[arms[-1]][1]
    observed = max(raw.observed[0], recorded[0]), min(raw.observed[1], recorded[1])
    if observed[0] >= observed[1]:
        raise QmleError(
            f"the arms {', '.join(arms)} span {recorded[0]:.0f} to {recorded[1]:.0f} Å, outside "
            "`survey.raw.observed`; change that, or `arms`"
        )
    quasars = _in_range(quasars, raw, (np.floor(observed[0]), np.ceil(observed[1])), notes)
    spectra = quasars.pop("SPECTRA")
    return Sample(
        layout=layout,
        catalogue=catalogue,
        quasars=quasars,
        arms=arms,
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


def _find_files(folder: Path, names: Array, catalogue: Path) -> dict[str, Path]:
    """In the order of their names."""
    found = {name: stored_file(folder / name) for name in np.unique(names).tolist()}
    if missing := [name for name, file in found.items() if file is None]:
        raise QmleError(
            f"{folder / missing[0]}: no such file ({len(missing)} of the {len(found)} that {catalogue} "
            "needs are missing); fetch them, or remove their quasars from the catalogue"
        )
    return {name: file for name, file in found.items() if file is not None}


def _choose_arms(raw: Raw, path: Path, contents: Contents) -> list[str]:
    arms: list[str] = list(raw.arms or contents.arms)
    if missing := [arm for arm in arms if arm not in contents.arms]:
        raise QmleError(
            f"{path}: it has no whole arm {missing[0]}; set `survey.raw.arms` to [{', '.join(contents.arms)}]"
        )
    return arms


def _count_spectra(
    path: Path, ids: Array, raw: Raw, first: Contents, arms: list[str], resolution: bool
) -> Array:
    """Also refuses the two faults on which qsonic would misplace spectra without a word."""
    contents = read_contents(path, resolution)
    for arm in arms:
        if arm not in contents.arms or not np.allclose(
            contents.arms[arm], first.arms[arm], rtol=0, atol=0.01
        ):
            raise QmleError(
                f"{path}: its arm {arm} is missing, or has other wavelengths than in the other files; "
                "copy or make it again"
            )
    present = np.sort(contents.ids)
    counts = np.searchsorted(present, ids, side="right") - np.searchsorted(present, ids)
    if raw.exposures != "before" and counts.max() > 1:
        raise QmleError(f"{path}: it has several rows of TARGETID {ids[counts.argmax()]}; coadd them first")
    return counts
