"""The files of spectra that a run will open, checked before qsonic spends hours on them."""

from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.pipeline.raw.catalogue import Quasars
from qmle.pipeline.raw.config import Raw
from qmle.pipeline.raw.layout import Layout, file_names, read_contents, stored_file
from qmle.units import Array

_SAME_WAVELENGTH_ANGSTROM = 0.01


class Store:
    def __init__(self, folder: Path, layout: Layout, raw: Raw, quasars: Quasars) -> None:
        self._ids = quasars["TARGETID"]
        self._of_exposures = raw.exposures == "before"
        self._needs_resolution = layout is not Layout.QUICKQUASARS and not raw.all_options.get("skip-resomat")
        self._rows = _rows_by_file(folder, file_names(quasars, layout, self._of_exposures), raw.quasars)
        if raw.exposures == "after":
            _rows_by_file(folder, file_names(quasars, layout, exposures=True), raw.quasars)

        first = next(iter(self._rows))
        self._wavelengths = read_contents(first, self._needs_resolution).arms
        self.arms: list[str] = list(raw.arms or self._wavelengths)
        if missing := [arm for arm in self.arms if arm not in self._wavelengths]:
            whole = ", ".join(self._wavelengths)
            raise QmleError(f"{first}: it has no whole arm {missing[0]}; set `survey.raw.arms` to [{whole}]")

    def within_arms(self, observed: tuple[float, ...]) -> tuple[float, float]:
        blue, red = self._wavelengths[self.arms[0]][0], self._wavelengths[self.arms[-1]][1]
        if observed[0] >= red or observed[1] <= blue:
            raise QmleError(
                f"the arms {', '.join(self.arms)} span {blue:.0f} to {red:.0f} Å, outside "
                "`survey.raw.observed`; change that, or `arms`"
            )
        return max(observed[0], blue), min(observed[1], red)

    def count_spectra(self) -> Array:
        """For each quasar. Of compressed files only the first is opened, and stands for the others."""
        (first, first_rows), *others = self._rows.items()
        counts = np.zeros(len(self._ids), dtype=int)
        counts[first_rows] = self._count_in(first, self._ids[first_rows])
        typical = max(1, round(counts[first_rows].mean()))
        for file, rows in others:
            # Unpacking a whole survey's exposures once more would take longer than fitting them.
            counts[rows] = typical if file.suffix == ".gz" else self._count_in(file, self._ids[rows])
        return counts

    def _count_in(self, path: Path, ids: Array) -> Array:
        """Also refuses the two faults on which qsonic would misplace spectra without a word."""
        contents = read_contents(path, self._needs_resolution)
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
    """Which rows of the catalogue each file holds."""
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
