"""The spectra of the PypeIt pipeline, whose masks are 1 where a pixel is good.

Its coadded spectrum, `OneSpec`, is a table with the columns wave, wave_grid_mid, flux, ivar, sigma and mask.
The wavelengths are in Å in vacuum, and the flux is not divided by a continuum.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.tables.keywords import as_text

ONESPEC_LAYOUT = "PypeIt OneSpec"

_PIPELINE_KEYS = ("PYP_SPEC", "PYPELINE", "DMODCLS")
PYPEIT_KEYS = frozenset((*_PIPELINE_KEYS, "TARGET"))
"""The cards that are needed to recognise and read PypeIt's files."""

_ONESPEC_COLUMNS = frozenset(("wave", "flux", "ivar", "mask"))
# The masks of a spec1d file's two extractions. Such a file is read only if `input.columns` names its columns.
_EXTRACTION_MASKS = ("opt_mask", "box_mask")


def is_from_pypeit(keywords: Mapping[str, Any]) -> bool:
    """Whether a header has a card that PypeIt writes."""
    return any(key in keywords for key in _PIPELINE_KEYS)


def as_pypeit_spectrum(spectrum: StoredSpectrum) -> StoredSpectrum:
    """Add what is known of PypeIt's tables to a spectrum. Any other spectrum is returned as it is."""
    names = set(spectrum.columns)
    has_cards = is_from_pypeit(spectrum.keywords)
    is_onespec = (
        "wave_grid_mid" in names
        or as_text(spectrum.keywords.get("DMODCLS", "")) == "OneSpec"
        or (has_cards and names >= _ONESPEC_COLUMNS)
    )
    if not is_onespec and not has_cards:
        return spectrum
    columns = dict(spectrum.columns)
    for name in names.intersection(("mask",) if is_onespec else _EXTRACTION_MASKS):
        if columns[name].dtype.kind in "biuf":
            columns[name] = ~(columns[name] > 0)
    if not is_onespec:
        return replace(spectrum, columns=columns)

    # `wave` is the weighted centre of the light in a pixel, which is where its flux belongs. It is zero
    # where no exposure contributes, and the middle of the pixel then stands in.
    if names >= {"wave", "wave_grid_mid"} and columns["wave"].shape == columns["wave_grid_mid"].shape:
        columns["wave"] = np.where(columns["wave"] == 0, columns["wave_grid_mid"], columns["wave"])
    target = {"OBJECT": spectrum.keywords["TARGET"]} if "TARGET" in spectrum.keywords else {}
    return replace(
        spectrum,
        layout=ONESPEC_LAYOUT,
        columns=columns,
        keywords={**target, **spectrum.keywords},
        mask_marks_bad="mask" in names,
    )
