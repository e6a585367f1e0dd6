"""The quasars that a run of qsonic will read: those of the catalogue that are observed and have a spectrum.

The catalogue and the files of spectra are checked here, before qsonic spends hours on them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmle.desi import desi_findings
from qmle.desi.coverage import Coverage, is_observed
from qmle.desi.quasar_catalogue import QuasarColumns, read_quasars, select
from qmle.desi.raw_config import RawConfig
from qmle.desi.release_layout import (
    ReleaseLayout,
    SpectraFileContents,
    file_names,
    find_layout,
    has_shared_matrices,
    read_contents,
    read_last_nights,
    stored_file,
)
from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.units import Array

# An arm has the same grid in two files if its ends agree this well.
_SAME_WAVELENGTH_ANGSTROM = 0.01
# qsonic's own default for `--skip`.
_DEFAULT_LEAST_SHARE = 0.2

# A few quasars may lack a spectrum. If most do, the catalogue is that of other spectra.
_MOST_ABSENT_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """The quasars whose continua one run of qsonic fits."""

    layout: ReleaseLayout
    catalogue: QuasarColumns
    """The whole catalogue, before any cut. The masks' tables are matched to it."""
    quasars: QuasarColumns
    """The rows of the catalogue that were chosen."""
    arms: list[str]
    spectra: Array
    """How many spectra of each chosen quasar are fitted."""
    coverage: Coverage
    file_sizes: list[int]
    """The size in bytes of each file of spectra that qsonic will read."""


def choose_sample(raw: RawConfig, tally: Tally) -> Sample:
    """Choose the quasars that qsonic can fit, and count in `tally` those that are left out."""
    folder = Path(raw.spectra).expanduser()
    path = Path(raw.quasars).expanduser()
    layout = find_layout(folder)
    if raw.exposures and layout is not ReleaseLayout.HEALPIX:
        raise QmleError(f"{folder}: qsonic reads exposures only from DESI's folder `healpix`; give that")
    catalogue = read_quasars(raw, layout, tally)
    quasars = _in_range(catalogue.chosen, raw, raw.observed, tally)

    files = _ReleaseFiles(folder, layout, raw, quasars)
    quasars = quasars | {"SPECTRA": files.count_spectra()}
    if layout is ReleaseLayout.HEALPIX and "LASTNIGHT" not in quasars:
        quasars["LASTNIGHT"] = files.last_nights()
    absent = quasars["SPECTRA"] == 0
    if absent.mean() > _MOST_ABSENT_SHARE:
        raise QmleError(
            f"{path}: {absent.sum()} of {len(absent)} TARGETIDs are not in their files under {folder}; "
            "give the catalogue of these spectra"
        )
    tally.add(desi_findings.NO_SPECTRUM, absent.sum())
    quasars = select(quasars, ~absent)

    # The arms may record less than the range that was asked for, which leaves out more quasars.
    observed = files.within_arms(raw.observed)
    quasars = _in_range(quasars, raw, (np.floor(observed[0]), np.ceil(observed[1])), tally)
    spectra = quasars.pop("SPECTRA")
    return Sample(
        layout=layout,
        catalogue=catalogue.whole,
        quasars=quasars,
        arms=files.arms,
        spectra=spectra,
        coverage=Coverage.of(np.repeat(quasars["Z"], spectra), raw.rest_frame, observed),
        file_sizes=files.sizes,
    )


def catalogue_coverage(raw: RawConfig) -> Coverage:
    """The coverage that a run will have, judged from its catalogue without opening any spectrum."""
    z = read_quasars(raw, find_layout(Path(raw.spectra).expanduser()), Tally()).chosen["Z"]
    kept = is_observed(z, raw.rest_frame, raw.observed, share=0)
    return Coverage.of(z[kept], raw.rest_frame, raw.observed)


def _in_range(
    quasars: QuasarColumns, raw: RawConfig, observed: tuple[float, ...], tally: Tally
) -> QuasarColumns:
    """The quasars that have enough of their rest-frame region in the `observed` range."""
    z = quasars["Z"]
    blue, red = raw.rest_frame
    kept = is_observed(z, raw.rest_frame, observed, _least_share(raw))
    if not kept.any():
        raise QmleError(
            f"{raw.quasars}: its quasars have z = {z.min():.2f} to {z.max():.2f}, and {blue:g} to "
            f"{red:g} Å is observed only for z = {observed[0] / red - 1:.2f} to "
            f"{observed[1] / blue - 1:.2f}; give such quasars, or change `observed` or `rest_frame`"
        )
    tally.add(desi_findings.REGION_NOT_OBSERVED.about(blue=blue, red=red), np.sum(~kept))
    return select(quasars, kept)


def _least_share(raw: RawConfig) -> float:
    """The share of its region that a spectrum must have for qsonic to keep it, which `--skip` sets."""
    words = raw.all_options["skip"]
    try:
        return float(words[0]) if isinstance(words, tuple) else _DEFAULT_LEAST_SHARE
    except (ValueError, IndexError):
        raise QmleError("setting survey.raw.options: skip must be a number from 0 to 1") from None


class _ReleaseFiles:
    """The files of spectra that qsonic will open for some quasars. A missing file or arm is refused."""

    def __init__(self, folder: Path, layout: ReleaseLayout, raw: RawConfig, quasars: QuasarColumns) -> None:
        self._ids = quasars["TARGETID"]
        self._of_exposures = raw.exposures == "before"
        self._layout = layout
        self._catalogue = raw.quasars
        self._needs_resolution = not raw.all_options.get("skip-resomat")
        names = file_names(quasars, folder, layout, self._of_exposures)
        self._rows = _rows_by_file(folder, names, raw.quasars)
        files = list(self._rows)
        if raw.exposures == "after":
            # qsonic fits the coadds and then reads the exposures, so their files must exist too.
            files += _rows_by_file(folder, file_names(quasars, folder, layout, exposures=True), raw.quasars)
        self.sizes = [file.stat().st_size for file in files]

        first = next(iter(self._rows))
        self._wavelengths = self._contents(first).arms
        self.arms: list[str] = list(raw.arms or self._wavelengths)
        if missing := [arm for arm in self.arms if arm not in self._wavelengths]:
            whole = ", ".join(self._wavelengths)
            raise QmleError(f"{first}: it has no whole arm {missing[0]}; set `survey.raw.arms` to [{whole}]")

    def within_arms(self, observed: tuple[float, ...]) -> tuple[float, float]:
        """The part of the `observed` range, in Å, that the arms record."""
        blue, _ = self._wavelengths[self.arms[0]]
        _, red = self._wavelengths[self.arms[-1]]
        if observed[0] >= red or observed[1] <= blue:
            raise QmleError(
                f"the arms {', '.join(self.arms)} span {blue:.0f} to {red:.0f} Å, outside "
                "`survey.raw.observed`; change that, or `arms`"
            )
        return max(observed[0], blue), min(observed[1], red)

    def count_spectra(self) -> Array:
        """How many spectra each quasar has. In compressed files it is taken to be as in the first file."""
        (first, first_rows), *others = self._rows.items()
        counts = np.zeros(len(self._ids), dtype=int)
        counts[first_rows] = self._count_in(first, self._ids[first_rows])
        typical = max(1, round(counts[first_rows].mean()))
        for file, rows in others:
            # Unpacking a whole survey's exposures once more would take longer than fitting them.
            counts[rows] = typical if file.suffix == ".gz" else self._count_in(file, self._ids[rows])
        return counts

    def last_nights(self) -> Array:
        """The night of each quasar's last exposure, for a catalogue that does not give it."""
        nights = np.zeros(len(self._ids), dtype=int)
        for file, rows in self._rows.items():
            # The coadd lists the exposures too, and need not be unpacked.
            coadd = file.with_name(file.name.replace("spectra-", "coadd-").removesuffix(".gz"))
            by_id = read_last_nights(stored_file(coadd) or file) or read_last_nights(file)
            if not by_id:
                raise QmleError(
                    f"{self._catalogue}: it needs the column LASTNIGHT, by which qsonic decides whether the "
                    f"data are blinded, since {file} has no EXP_FIBERMAP with NIGHT"
                )
            # A quasar that the file does not list must not make the data pass for early, unblinded ones.
            latest = max(by_id.values())
            nights[rows] = [by_id.get(id_, latest) for id_ in self._ids[rows].tolist()]
        return nights

    def _contents(self, path: Path) -> SpectraFileContents:
        """What a file holds. quickquasars' files need no matrices of their own if their truth has some."""
        is_mock = self._layout is ReleaseLayout.QUICKQUASARS
        return read_contents(path, self._needs_resolution and not (is_mock and has_shared_matrices(path)))

    def _count_in(self, path: Path, ids: Array) -> Array:
        """How many spectra one file holds of each of these quasars.

        Two faults are refused, on which qsonic would misplace spectra without a word: an arm with other
        wavelengths than in the first file, and several coadds of one quasar.
        """
        contents = self._contents(path)
        for arm in self.arms:
            ends = contents.arms.get(arm, (0, 0))
            if not np.allclose(ends, self._wavelengths[arm], rtol=0, atol=_SAME_WAVELENGTH_ANGSTROM):
                raise QmleError(
                    f"{path}: its arm {arm} is missing, or has other wavelengths than in the other files; "
                    "copy or make it again"
                )
        present = np.sort(contents.ids)
        counts = np.searchsorted(present, ids, side="right") - np.searchsorted(present, ids)
        if counts.max() > 1 and not self._of_exposures:
            raise QmleError(
                f"{path}: it has several rows of TARGETID {ids[counts.argmax()]}; coadd them first"
            )
        return counts


def _rows_by_file(folder: Path, names: Array, catalogue: str) -> dict[Path, list[int]]:
    """Which rows of the catalogue each file holds, given each row's file name. A missing file is refused."""
    by_name: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        by_name.setdefault(name, []).append(row)
    files = {name: stored_file(folder / name) for name in by_name}
    if missing := [name for name, file in files.items() if file is None]:
        raise QmleError(
            f"{folder / missing[0]}: no such file ({len(missing)} of the {len(files)} that {catalogue} "
            "needs are missing); fetch them, or remove their quasars from the catalogue"
        )
    return {file: by_name[name] for name, file in files.items() if file is not None}
