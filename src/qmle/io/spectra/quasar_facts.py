"""Which quasar a spectrum is of, and its redshift and resolution: from its own keywords or the catalogue."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.io.spectra.catalogue import Entry, open_catalogue
from qmle.io.spectra.exposures import without_exposure_number
from qmle.io.spectra.keywords import Unreadable, as_text, read_cards, read_redshift, read_resolution
from qmle.io.spectra.record import ID_KEYS, NAME_KEYS, Record, wanted_cards
from qmle.records.sums import Tally
from qmle.settings import Settings

# A header and a catalogue that differ by less than this share say the same.
_AGREEMENT = 1e-3

_Reader = Callable[[Mapping[str, Any], Mapping[str, str]], float | None]


@dataclass(frozen=True)
class Quasar:
    id: int | None
    entry: Entry | None
    """Its rows in `input.catalogue`."""


def identify(record: Record, settings: Settings, tally: Tally) -> Quasar:
    """An ID in the file comes first. Else the quasar takes the name that the catalogues know it by."""
    stated = _stated_id(record)
    id_ = None if stated is None else quasar_id(stated)
    absorbers = settings.masks.absorbers
    if settings.input.catalogue is None and absorbers is None and not record.quasar_name:
        return Quasar(id_, None)

    in_header = [as_text(record.keywords[key]) for key in NAME_KEYS if key in record.keywords]
    names = [record.file_name, *filter(None, in_header)]
    entry = None
    if settings.input.catalogue is not None:
        entry = open_catalogue(settings.input.catalogue).find(stated, names)
        if entry is None:
            tally.notes["forests that input.catalogue does not list"] += 1
    if id_ is not None:
        return Quasar(id_, entry)
    catalogued = [] if entry is None else entry.names
    with_absorbers = None if absorbers is None else absorbers.name_among([*catalogued, *names])
    name = with_absorbers or next(iter(catalogued), record.quasar_name)
    return Quasar(_id_of_name(name) if name else None, entry)


def _stated_id(record: Record) -> str | None:
    for key in ID_KEYS:
        text = as_text(record.keywords.get(key, ""))
        # −1 is SDSS's mark for an object without an ID. Such forests are not one quasar.
        if text not in ("", "-1"):
            return without_exposure_number(text) if key == "LOS_ID" else text
    return None


def _id_of_name(name: str) -> int:
    try:
        return quasar_id(name)
    except QmleError:
        return quasar_id(f"name {name}")  # A name such as 1422.5 is no ID that has lost digits.


def quasar_cards(record: Record, quasar: Quasar, settings: Settings) -> dict[str, float | str]:
    names = wanted_cards(settings)
    own = read_cards(record.keywords, names)
    if quasar.entry is None or not names:
        return own
    listed = read_cards(quasar.entry.cells(names), names)
    return own | listed if settings.input.catalogue_first else listed | own


def quasar_redshift(record: Record, quasar: Quasar, settings: Settings, tally: Tally) -> float | None:
    try:
        return _fact("redshift", lambda keywords, _: read_redshift(keywords), record, quasar, settings, tally)
    except Unreadable as fault:
        if settings.cuts.rest_frame is not None or settings.masks.rest_frame:
            raise QmleError(str(fault)) from None
        tally.doubts["forests state a redshift that cannot be read; write it as in `Z_QSO = 3.1`"] += 1
        return None


def quasar_resolution(
    record: Record, quasar: Quasar, is_needed: bool, settings: Settings, tally: Tally
) -> float | None:
    """The Gaussian σ in km/s."""
    try:
        return _fact("resolution", read_resolution, record, quasar, settings, tally)
    except Unreadable as fault:
        if is_needed:
            raise QmleError(f"{fault}. Or set `resolution: {{source: fixed, sigma: ...}}`") from None
        tally.notes["forests whose stated resolution cannot be read, and is not needed"] += 1
        return None


def _fact(
    what: str, read: _Reader, record: Record, quasar: Quasar, settings: Settings, tally: Tally
) -> float | None:
    listed = None if quasar.entry is None else quasar.entry.value(what, read)
    try:
        own = read(record.keywords, record.units)
    except Unreadable:
        if listed is None:
            raise
        own = None
    if own is None or listed is None:
        return own or listed
    first = settings.input.catalogue_first
    if not math.isclose(own, listed, rel_tol=_AGREEMENT):
        used = "the catalogue's is used" if first else "their own is used unless input.catalogue_first is set"
        tally.notes[f"forests whose {what} differs from that in input.catalogue; {used}"] += 1
    return listed if first else own
