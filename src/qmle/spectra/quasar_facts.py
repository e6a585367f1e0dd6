"""Which quasar and exposure a spectrum is of, and its redshift and resolution.

These facts come from the spectrum's own keywords, or from the quasar's rows in `input.catalogue`.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

from qmle.errors import QmleError
from qmle.identifiers import id_of_name, quasar_id
from qmle.quasar_index import POSITION_CARDS, Position, SoughtQuasar, position_in
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.splits import cards_of
from qmle.spectra import reader_findings
from qmle.spectra.stored_spectrum import FOREST_LAYOUT, XQ100_LAYOUT, StoredSpectrum
from qmle.tables.catalogue import Entry, open_catalogue
from qmle.tables.keywords import (
    ID_KEYS,
    NAME_KEYS,
    UnreadableKeyword,
    as_text,
    read_cards,
    read_redshift,
    read_resolution,
)
from qmle.units import resolution_sigma

# A header and a catalogue agree on a value if they differ by less than this fraction of it.
_AGREEMENT = 1e-3
# The middle of the usual forest in Å, at which a catalogue's resolution is taken without `cuts.rest_frame`.
_USUAL_REST_ANGSTROM = 1115.0
# The resolving powers of X-shooter's arms in XQ-100, and how a file's name tells its arm.
_ARM_RESOLVING_POWERS = {"uvb": 5400, "vis": 8900}
_ARM_IN_NAME = re.compile(r"(?:^|[_. -])(uvb|vis)(?:$|[_. -])")
# The arms differ by a factor of 1.65, so any one value for both is off by more than this for one of them.
_MOST_RATIO_TO_ARM = 1.25
# picca names one exposure of a quasar `<id>_<n>`.
_NUMBERED_LOS_ID = re.compile(r"(\d+)_\d+")
_WHOLE_NUMBER = re.compile(r"\+?(\d+)(\.0*)?")
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
# picca lists the exposures once for each arm, as in "[100 101],[100 101]".
_LIST_MARKS = re.compile(r"[\s,\[\]]+")


@dataclass(frozen=True)
class QuasarFacts:
    """The quasar that a spectrum is of, as far as it is known."""

    id: int | None
    entry: Entry | None
    """The quasar's rows in `input.catalogue`, if that lists it."""
    position: Position | None = None
    """The spectrum's own position, or the catalogue's. It is read only if the settings need it."""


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
    """Find a spectrum's quasar: its ID, its rows in the catalogue, and its position.

    An ID in the file comes first. Otherwise the ID is made from a name: the one in the list of absorbers,
    else the one in the catalogue, else the one that the layout gives.
    """
    stated = _stated_id(spectrum)
    id_ = None if stated is None else quasar_id(stated)
    absorbers = settings.masks.absorbers
    if settings.input.catalogue is None and absorbers is None and not spectrum.quasar_name:
        return QuasarFacts(id_, None)

    in_header = [as_text(spectrum.keywords[key]) for key in NAME_KEYS if key in spectrum.keywords]
    names = [name for name in (spectrum.file_name, *in_header) if name]
    sought = SoughtQuasar(
        id=id_, names=[stated, *names] if stated else names, position=position_in(spectrum.keywords)
    )
    entry = _catalogue_entry(spectrum, sought, settings, tally)
    in_catalogue = [] if entry is None else entry.names
    if id_ is None:
        name = None if absorbers is None else absorbers.spelling_among([*in_catalogue, *names])
        name = name or next(iter(in_catalogue), spectrum.quasar_name)
        id_ = id_of_name(name) if name else None
    position = sought.position
    if entry is not None and absorbers is not None:
        # The absorbers may know the quasar only by the catalogue's position, or by its name there.
        if not absorbers.rows_of(sought).rows:
            listed = absorbers.rows_of(SoughtQuasar(id=id_, position=entry.position or position))
            tally.add(findings.LISTED_OTHER, bool(listed.rows))
            position = entry.position if listed.rows and entry.position else position
        position = position or entry.position
    return QuasarFacts(id_, entry, position)


def catalogue_size(settings: Settings) -> Tally:
    """A tally that holds the number of rows in `input.catalogue`, if that is set."""
    tally = Tally()
    if settings.input.catalogue is not None:
        tally.add(findings.CATALOGUE_ROWS_READ, len(open_catalogue(settings.input.catalogue).table))
    return tally


def _catalogue_entry(
    spectrum: StoredSpectrum, quasar: SoughtQuasar, settings: Settings, tally: Tally
) -> Entry | None:
    if settings.input.catalogue is None:
        return None
    folders = Path(spectrum.source).absolute().parent.parts[1:]
    entry = open_catalogue(settings.input.catalogue).find(quasar, spectrum.file_name, folders)
    if entry is None:
        tally.add(findings.NOT_IN_CATALOGUE)
        return None
    tally.add_rows(findings.CATALOGUE_ROWS_MET, entry.rows)
    tally.add(reader_findings.MISPLACED_IN_CATALOGUE, entry.is_misplaced, spectrum.source)
    return entry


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


def quasar_cards(
    spectrum: StoredSpectrum, quasar: QuasarFacts, settings: Settings, tally: Tally
) -> dict[str, float | str]:
    """The values for `Forest.cards`: those keywords and catalogue columns that the settings need."""
    names = frozenset(settings.cards_needed)
    own = read_cards(spectrum.keywords, names)
    cards = own
    if quasar.entry is not None and names:
        listed = read_cards(quasar.entry.cells(names), names)
        cards = own | listed if settings.input.catalogue_first else listed | own
        # A position that serves only to find absorbers is counted where it finds some.
        wanted = names.difference(POSITION_CARDS).union(cards_of(settings.splits))
        is_taken = (
            _is_from_catalogue(cards[name], own.get(name), {listed[name]}, spectrum)
            for name in wanted & listed.keys()
        )
        tally.add(findings.LISTED_OTHER, any(is_taken))
    if quasar.position is not None and names.issuperset(POSITION_CARDS):
        cards = cards | dict(zip(POSITION_CARDS, quasar.position, strict=True))
    return cards


def quasar_redshift(
    spectrum: StoredSpectrum, quasar: QuasarFacts, settings: Settings, tally: Tally
) -> float | None:
    """The quasar's redshift, or None. An unreadable one is refused if a cut or a mask needs it."""
    try:
        listed = set() if quasar.entry is None else quasar.entry.redshifts()
        own = _own_value(partial(read_redshift, spectrum.keywords), listed)
        z = _own_or_listed("redshift", own, listed, quasar, settings, tally)
    except UnreadableKeyword as fault:
        if settings.cuts.rest_frame is not None or settings.masks.rest_frame:
            raise QmleError(str(fault)) from None
        tally.add(reader_findings.UNREADABLE_REDSHIFT)
        return None
    tally.add(findings.LISTED_REDSHIFT, _is_from_catalogue(z, own, listed, spectrum))
    return z


def quasar_resolution(
    spectrum: StoredSpectrum, quasar: QuasarFacts, is_needed: bool, settings: Settings, tally: Tally
) -> float | None:
    """The resolution as a Gaussian σ in km/s, or None. An unreadable one is refused if it `is_needed`."""
    rest_wavelength = fmean(settings.cuts.rest_frame or [_USUAL_REST_ANGSTROM])
    try:
        listed = set() if quasar.entry is None else quasar.entry.resolutions(rest_wavelength)
        own = _own_value(partial(read_resolution, spectrum.keywords, spectrum.units), listed)
        sigma = _own_or_listed("resolution", own, listed, quasar, settings, tally)
    except UnreadableKeyword as fault:
        if is_needed:
            raise QmleError(f"{fault}. Or set `resolution: {{source: fixed, sigma: ...}}`") from None
        tally.add(reader_findings.UNREADABLE_RESOLUTION)
        own = sigma = None
    if settings.resolution.source == "fixed":
        _check_arm(spectrum, own, settings.resolution.fixed_sigma, tally)
    elif is_needed and sigma is not None and quasar.entry is not None:
        tally.add(findings.LISTED_RESOLUTION, _is_from_catalogue(sigma, own, listed, spectrum))
        if sigma != own and not quasar.entry.is_of_file:
            _check_arm(spectrum, own, sigma, tally)
    return sigma


def _own_value(read: Callable[[], float | None], listed: set[float]) -> float | None:
    """What a spectrum's own keywords state. An unreadable value is passed over if the catalogue has one."""
    try:
        return read()
    except UnreadableKeyword:
        if not listed:
            raise
        return None


def _own_or_listed(
    quantity: str,
    own: float | None,
    listed: set[float],
    quasar: QuasarFacts,
    settings: Settings,
    tally: Tally,
) -> float | None:
    """A quantity from the spectrum's own keywords, or from its rows in the catalogue.

    Where both state it, `input.catalogue_first` decides, and a disagreement is counted.
    """
    if not listed or quasar.entry is None:
        return own
    agreeing = [value for value in listed if own is not None and math.isclose(own, value, rel_tol=_AGREEMENT)]
    if agreeing:
        return agreeing[0] if settings.input.catalogue_first else own
    if len(listed) > 1:
        raise UnreadableKeyword(
            f"{quasar.entry.table.place(quasar.entry.rows[-1])} lists the quasar again, with another "
            f"{quantity}; keep one row, or give each spectrum its own under a column FILE"
        )
    (value,) = listed
    if own is None:
        return value
    if settings.input.catalogue_first:
        used = "the catalogue's is used"
    else:
        value = own
        used = "their own is used unless input.catalogue_first is set"
    tally.add(reader_findings.DIFFERS_FROM_CATALOGUE.about(quantity=quantity, used=used))
    return value


def _is_from_catalogue(
    value: object, own: object, listed: Collection[object], spectrum: StoredSpectrum
) -> bool:
    """Whether the catalogue gave a value. A `Forest` may have taken it already, when its file was read."""
    return value != own or (spectrum.layout == FOREST_LAYOUT and value in listed)


def _check_arm(spectrum: StoredSpectrum, own: float | None, sigma: float, tally: Tally) -> None:
    """Warn if an arm of X-shooter is given a `sigma` that is not its own, and may be the other arm's."""
    arm = _ARM_IN_NAME.search(f"{spectrum.file_name} {spectrum.quasar_name}".lower())
    if arm is None and spectrum.layout != XQ100_LAYOUT:
        return
    if own is None and arm is not None:
        own = resolution_sigma(_ARM_RESOLVING_POWERS[arm[1]])
    if own is None or not own / _MOST_RATIO_TO_ARM < sigma < own * _MOST_RATIO_TO_ARM:
        tally.add(reader_findings.ONE_RESOLUTION_FOR_ARMS, 1, spectrum.source)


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
