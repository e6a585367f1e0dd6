"""Which quasar and exposure a spectrum is of, and its redshift and resolution."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.stored_spectrum import StoredSpectrum, wanted_cards
from qmle.tables.catalogue import Entry, open_catalogue
from qmle.tables.keywords import (
    ID_KEYS,
    NAME_KEYS,
    Unreadable,
    as_text,
    read_cards,
    read_redshift,
    read_resolution,
)

# MERGED: Which quasar a spectrum is of, and its redshift and resolution: from its own keywords or the catalogue.

# A header and a catalogue that differ by less than this share say the same.
_AGREEMENT = 1e-3

_Reader = Callable[[Mapping[str, Any], Mapping[str, str]], float | None]


@dataclass(frozen=True)
class QuasarFacts:
    id: int | None
    entry: Entry | None
    """Its rows in `input.catalogue`."""


def identify(record: StoredSpectrum, settings: Settings, tally: Tally) -> QuasarFacts:
    """An ID in the file comes first. Else the quasar takes the name that the catalogues know it by."""
    stated = _stated_id(record)
    id_ = None if stated is None else quasar_id(stated)
    absorbers = settings.masks.absorbers
    if settings.input.catalogue is None and absorbers is None and not record.quasar_name:
        return QuasarFacts(id_, None)

    in_header = [as_text(record.keywords[key]) for key in NAME_KEYS if key in record.keywords]
    names = [record.file_name, *filter(None, in_header)]
    entry = None
    if settings.input.catalogue is not None:
        entry = open_catalogue(settings.input.catalogue).find(stated, names)
        if entry is None:
            tally.add(reader_findings.NOT_IN_CATALOGUE)
    if id_ is not None:
        return QuasarFacts(id_, entry)
    catalogued = [] if entry is None else entry.names
    with_absorbers = None if absorbers is None else absorbers.name_among([*catalogued, *names])
    name = with_absorbers or next(iter(catalogued), record.quasar_name)
    return QuasarFacts(_id_of_name(name) if name else None, entry)


def _stated_id(record: StoredSpectrum) -> str | None:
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


def quasar_cards(record: StoredSpectrum, quasar: QuasarFacts, settings: Settings) -> dict[str, float | str]:
    names = wanted_cards(settings)
    own = read_cards(record.keywords, names)
    if quasar.entry is None or not names:
        return own
    listed = read_cards(quasar.entry.cells(names), names)
    return own | listed if settings.input.catalogue_first else listed | own


def quasar_redshift(
    record: StoredSpectrum, quasar: QuasarFacts, settings: Settings, tally: Tally
) -> float | None:
    try:
        return _fact("redshift", lambda keywords, _: read_redshift(keywords), record, quasar, settings, tally)
    except Unreadable as fault:
        if settings.cuts.rest_frame is not None or settings.masks.rest_frame:
            raise QmleError(str(fault)) from None
        tally.add(reader_findings.UNREADABLE_REDSHIFT)
        return None


def quasar_resolution(
    record: StoredSpectrum, quasar: QuasarFacts, is_needed: bool, settings: Settings, tally: Tally
) -> float | None:
    """The Gaussian σ in km/s."""
    try:
        return _fact("resolution", read_resolution, record, quasar, settings, tally)
    except Unreadable as fault:
        if is_needed:
            raise QmleError(f"{fault}. Or set `resolution: {{source: fixed, sigma: ...}}`") from None
        tally.add(reader_findings.UNREADABLE_RESOLUTION)
        return None


def _fact(
    what: str, read: _Reader, record: StoredSpectrum, quasar: QuasarFacts, settings: Settings, tally: Tally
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
        tally.add(reader_findings.DIFFERS_FROM_CATALOGUE.about(quantity=what, used=used))
    return listed if first else own


# MERGED: Which exposure a forest is, from the cards that qsonic and picca write.

_NUMBERED_LOS_ID = re.compile(r"(\d+)_\d+")
_WHOLE_NUMBER = re.compile(r"\+?(\d+)(\.0*)?")
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
# picca lists the exposures once for each arm, as in "[100 101],[100 101]".
_LIST_MARKS = re.compile(r"[\s,\[\]]+")


@dataclass(frozen=True)
class Exposure:
    """Each field is None where the file does not say, or where a coadd mixes several values."""

    number: int | None
    night: int | None
    fiber: int | None
    petal: int | None


def without_exposure_number(los_id: str) -> str:
    """The quasar of picca's `<id>_<n>`, which names one of its exposures."""
    match = _NUMBERED_LOS_ID.fullmatch(los_id)
    return match[1] if match else los_id


def read_exposure(keywords: Mapping[str, Any]) -> Exposure:
    keys = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC" if "PETAL_LOC" in keywords else "PETAL")
    number, night, fiber, petal = (_one_value(as_text(keywords.get(key, ""))) for key in keys)
    if number == 0 and night == 0 and as_text(keywords["EXPID"]).startswith("["):
        # picca's stand-ins for the columns that its input lacked.
        return Exposure(number=None, night=None, fiber=fiber or None, petal=petal)
    return Exposure(number=number, night=night, fiber=fiber, petal=petal)


@lru_cache(maxsize=1024)
def _one_value(text: str) -> int | None:
    """The number that a card holds, once or many times over. Negative ones stand for "unknown".

    picca gives a single exposure the lists of all its quasar's, and the n of `<id>_<n>` is no place in them.
    Only `cross_exposure` needs these cards, and it refuses a forest that lacks one.
    """
    words = set(_LIST_MARKS.split(text)) - {""}
    if len(words) != 1:
        return None
    match = _WHOLE_NUMBER.fullmatch(_DATE.sub(r"\1\2\3", words.pop()))
    return int(match[1]) if match else None
