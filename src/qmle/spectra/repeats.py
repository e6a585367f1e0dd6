"""Choosing the best spectrum of a quasar that SDSS observed on several plates.

The choice depends on the files' content and names alone. So the fit's first pass, the plan of batches and
`qmle inspect` all make the same one, in whatever order they meet the files.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from qmle.errors import QmleError
from qmle.files.text import read_bytes
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra.file_lists import on_disk
from qmle.spectra.finding import HEAD_BYTES
from qmle.spectra.quasar_facts import identify_quasar, quasar_redshift
from qmle.spectra.reading import read_stored_spectra
from qmle.spectra.sdss import SDSS_LAYOUT, may_be_spec_file, summed_snr


class Rank(NamedTuple):
    """Which quasar an SDSS file is of, and how good its spectrum is."""

    quasar: int
    summed_snr: float


def may_have_rank(file: Path) -> bool:
    """A quick test that passes all of SDSS's spec files among those from `find_files`, and few others."""
    try:
        return may_be_spec_file(read_bytes(on_disk(file), HEAD_BYTES))
    except QmleError:
        return False


def rank_of(file: Path, settings: Settings) -> Rank | None:
    """The rank of one of SDSS's spec files. It is None for any other file, and for one that is skipped.

    A file that is refused has no rank either, and its fault is left for the reading of its forest to report.
    """
    if not may_have_rank(file):
        return None
    settings = settings.without_resolution()
    try:
        spectrum = next(read_stored_spectra(file, settings, Tally()), None)
        if spectrum is None or spectrum.layout != SDSS_LAYOUT:
            return None
        quasar = identify_quasar(spectrum, settings, Tally())
        z_qso = quasar_redshift(spectrum, quasar, settings, Tally())
    except QmleError:
        return None
    if quasar.id is None or z_qso is None:
        return None
    return Rank(quasar.id, summed_snr(spectrum, z_qso))


def worse_spectra(ranks: Mapping[Path, Rank | None]) -> set[Path]:
    """The files whose quasar has a better spectrum in another. A tie goes to the name that sorts last."""
    ranked = {file: rank for file, rank in ranks.items() if rank is not None}
    rising = sorted(ranked, key=lambda file: (ranked[file].summed_snr, file.name, str(file)))
    best = {ranked[file].quasar: file for file in rising}
    return ranked.keys() - set(best.values())
