"""Which quasar and exposure a spectrum is of, and its redshift and resolution.

These facts come from the spectrum's own keywords, or from the quasar's rows in `input.catalogue`.
"""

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
from qmle.spectra.stored_spectrum import StoredSpectrum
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

# A header and a catalogue agree on a value if they differ by less than this fraction of it.
_AGREEMENT = 1e-3
# picca names one exposure of a quasar `<id>_<n>`.
_NUMBERED_LOS_ID = re.compile(r"(\d+)_\d+")
_WHOLE_NUMBER = re.compile(r"\+?(\d+)(\.0*)?")
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
# picca lists the exposures once for each arm, as in "[100 101],[100 101]".
_LIST_MARKS = re.compile(r"[\s,\[\]]+")

_KeywordReader = Callable[[Mapping[str, Any], Mapping[str, str]], float | None]
"""A function that reads one quantity from keywords and the units of columns, like `read_resolution`."""


@dataclass(frozen=True)
class QuasarFacts:
    """The quasar that a spectrum is of, as far as it is known."""

    id: int | None
    entry: Entry | None
    """The quasar's rows in `input.catalogue`, if that lists it."""


@dataclass(frozen=True)
class Exposure:
    """The exposure that a spectrum is of.

    A field is None where the file does not say, or where a coadd mixes several values.
    """

    number: int | None
    night: int | None
    fiber: int | None
    petal: int | None


def identify_quasar(spectrum: StoredSpectrum, settings: Settings, tally: Tally) -> QuasarFacts:
    """Find a spectrum's quasar: its ID, and its rows in the catalogue.

    An ID in the file comes first. Otherwise the ID is made from a name: the one in the list of absorbers,
    else the one in the catalogue, else the one that the layout gives.
    """
    stated = _stated_id(spectrum)
    id_ = None if stated is None else quasar_id(stated)
    absorbers = settings.masks.absorbers
    if settings.input.catalogue is None and absorbers is None and not spectrum.quasar_name:
        return QuasarFacts(id_, None)

    in_header = [as_text(spectrum.keywords[key]) for key in NAME_KEYS if key in spectrum.keywords]
    names = [spectrum.file_name, *filter(None, in_header)]
    entry = None
    if settings.input.catalogue is not None:
        entry = open_catalogue(settings.input.catalogue).find(stated, names)
        if entry is None:
            tally.add(reader_findings.NOT_IN_CATALOGUE)
    if id_ is not None:
        return QuasarFacts(id_, entry)
    in_catalogue = [] if entry is None else entry.names
    name = None if absorbers is None else absorbers.name_among([*in_catalogue, *names])
    if not name:
        name = next(iter(in_catalogue), spectrum.quasar_name)
    return QuasarFacts(_id_of_name(name) if name else None, entry)


def _stated_id(spectrum: StoredSpectrum) -> str | None:
    """The quasar's ID as the spectrum's keywords spell it, or None if they give none."""
    for key in ID_KEYS:
        text = as_text(spectrum.keywords.get(key, ""))
        # −1 is SDSS's mark for an object without an ID. Such forests are not one quasar.
        if text in ("", "-1"):
            continue
        if key == "LOS_ID" and (numbered := _NUMBERED_LOS_ID.fullmatch(text)):
            return numbered[1]
        return text
    return None


def _id_of_name(name: str) -> int:
    try:
        return quasar_id(name)
    except QmleError:
        # `quasar_id` refuses a text such as 1422.5, as an ID that has lost digits. Here it is a name.
        return quasar_id(f"name {name}")


def quasar_cards(spectrum: StoredSpectrum, quasar: QuasarFacts, settings: Settings) -> dict[str, float | str]:
    """The values for `Forest.cards`: those keywords and catalogue columns that the settings need."""
    names = frozenset(settings.cards_needed)
    own = read_cards(spectrum.keywords, names)
    if quasar.entry is None or not names:
        return own
    listed = read_cards(quasar.entry.cells(names), names)
    return own | listed if settings.input.catalogue_first else listed | own


def quasar_redshift(
    spectrum: StoredSpectrum, quasar: QuasarFacts, settings: Settings, tally: Tally
) -> float | None:
    """The quasar's redshift, or None. An unreadable one is refused if a cut or a mask needs it."""
    try:
        return _own_or_listed(
            "redshift", lambda keywords, _: read_redshift(keywords), spectrum, quasar, settings, tally
        )
    except Unreadable as fault:
        if settings.cuts.rest_frame is not None or settings.masks.rest_frame:
            raise QmleError(str(fault)) from None
        tally.add(reader_findings.UNREADABLE_REDSHIFT)
        return None


def quasar_resolution(
    spectrum: StoredSpectrum, quasar: QuasarFacts, is_needed: bool, settings: Settings, tally: Tally
) -> float | None:
    """The resolution as a Gaussian σ in km/s, or None. An unreadable one is refused if it `is_needed`."""
    try:
        return _own_or_listed("resolution", read_resolution, spectrum, quasar, settings, tally)
    except Unreadable as fault:
        if is_needed:
            raise QmleError(f"{fault}. Or set `resolution: {{source: fixed, sigma: ...}}`") from None
        tally.add(reader_findings.UNREADABLE_RESOLUTION)
        return None


def _own_or_listed(
    quantity: str,
    read: _KeywordReader,
    spectrum: StoredSpectrum,
    quasar: QuasarFacts,
    settings: Settings,
    tally: Tally,
) -> float | None:
    """A quantity from the spectrum's own keywords, or from the catalogue.

    Where both state it, `input.catalogue_first` decides, and a disagreement is counted.
    """
    listed = None if quasar.entry is None else quasar.entry.value(quantity, read)
    try:
        own = read(spectrum.keywords, spectrum.units)
    except Unreadable:
        if listed is None:
            raise
        own = None
    if own is None:
        return listed
    if listed is None:
        return own
    if settings.input.catalogue_first:
        value = listed
        used = "the catalogue's is used"
    else:
        value = own
        used = "their own is used unless input.catalogue_first is set"
    if not math.isclose(own, listed, rel_tol=_AGREEMENT):
        tally.add(reader_findings.DIFFERS_FROM_CATALOGUE.about(quantity=quantity, used=used))
    return value


def read_exposure(keywords: Mapping[str, Any]) -> Exposure:
    """Which exposure a spectrum is of, from the cards that qsonic and picca write."""
    keys = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC" if "PETAL_LOC" in keywords else "PETAL")
    number, night, fiber, petal = (_single_number(as_text(keywords.get(key, ""))) for key in keys)
    if number == 0 and night == 0 and as_text(keywords["EXPID"]).startswith("["):
        # picca writes lists of zeros in place of the columns that its input lacked.
        return Exposure(number=None, night=None, fiber=None if fiber == 0 else fiber, petal=petal)
    return Exposure(number=number, night=night, fiber=fiber, petal=petal)


@lru_cache(maxsize=1024)
def _single_number(text: str) -> int | None:
    """The number that a card holds, once or many times over. A date such as 2021-02-04 gives 20210204.

    A negative number stands for "unknown", and gives None. So does a list of different numbers: picca gives
    a single exposure the list of all its quasar's exposures, and the n of `<id>_<n>` is not an index into it.
    Only `cross_exposure` needs these cards, and it refuses a forest that lacks one.
    """
    words = set(_LIST_MARKS.split(text)) - {""}
    if len(words) != 1:
        return None
    word = _DATE.sub(r"\1\2\3", words.pop())
    match = _WHOLE_NUMBER.fullmatch(word)
    return int(match[1]) if match else None
