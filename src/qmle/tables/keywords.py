"""Reading the values of keywords, such as a quasar's redshift and a spectrum's resolution.

A keyword is a card in a FITS header, a line such as `# Z_QSO = 3.1` above a text table, or a cell in a
catalogue. People type many of them, so a value may have a unit, a remark or a decimal comma.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from qmle.units import FWHM_PER_SIGMA, resolution_sigma

# The keywords under which each fact may be stated, in order of preference.
ID_KEYS = ("LOS_ID", "TARGETID", "THING_ID", "MOCKID")
NAME_KEYS = ("OBJECT", "NAME", "QSO", "TARGNAME")
REDSHIFT_KEYS = ("Z_QSO", "ZQSO", "Z", "Z_EM", "ZEM", "REDSHIFT", "ZEM_ADOPT", "UP_ZEM")
RESOLVING_POWER_KEYS = ("SPECRES", "SPEC_RES", "RESOLVING_POWER")

QSONIC_KEYS = ("RSNR", "SMSCALE")
"""Keywords that only qsonic writes, by which its files are recognised."""
_EXPOSURE_KEYS = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC", "PETAL")
_OTHER_KEYS = ("MEANRESO", "BLINDING", "OVERSAMP", "CONTNORM", "AIRORVAC", "VACUUM")
KEYWORDS = frozenset(
    ID_KEYS + NAME_KEYS + REDSHIFT_KEYS + RESOLVING_POWER_KEYS + _EXPOSURE_KEYS + QSONIC_KEYS + _OTHER_KEYS
)
"""The keywords that are read from every spectrum, whatever the settings."""

_NOT_BLINDED = ("", "none", "f", "false")
_BLANKS = frozenset(("", "-", "--", "?", "na", "n/a", "#n/a", "nan", "inf", "none", "null", "unknown"))
_NUMBER_AND_REST = re.compile(
    r"([+-]?[\d.,]*\d\.?(?:[ed][+-]?\d+)?)(?![\d.,])(.*)", re.IGNORECASE | re.DOTALL
)
_UNCERTAINTY = re.compile(r"\s*(±|\+/?-)\s*[\d.,]+")
_REMARK = re.compile(r"[(\[].*[)\]]")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
# A word or a bracket, which may follow a redshift. Anything else, as in 3.1-3.2, leaves its value in doubt.
_START_OF_REMARK = re.compile(r"\s+[^\W\d]|\s*[(\[]")
_KM_PER_S = re.compile(r"\bkm\s*(/\s*s(ec)?|[. ]?s\s*(\^|\*\*)?\(?-1\)?|s\b)")
_M_PER_S = re.compile(r"\bm\s*/\s*s\b")
_WIDTH_WORDS = re.compile(r"fwhm|sigma|σ|rms|[\s,]")
_OTHER_UNITS = re.compile(r"\b(angstr\w*|ångstr\w*|ang|aa|m?å|[np]m|[uµμ]m|microns?|cm|dex)\b|[(\[]a[)\]]|%")
_PIXEL_UNIT = re.compile(r"([(\[]|\bin )pix")

# The range in which each quantity must lie. Lyα at z = 20 is beyond any spectrograph.
_REDSHIFT_RANGE = (0.0, 20.0)
_RESOLVING_POWER_RANGE = (100.0, 1e7)
_WIDTH_RANGE = (0.0, math.inf)


class UnreadableKeyword(Exception):
    """A keyword is there, but its value cannot be used. The message names the keyword, and the cure."""


@dataclass(frozen=True)
class _StatedNumber:
    """A keyword's value, split into its number and the text after it."""

    number: float
    words: str
    """Whatever follows the number and its uncertainty, in lower case, such as a unit or a remark."""


def read_redshift(keywords: Mapping[str, Any]) -> float | None:
    """The quasar's redshift, or None if no keyword states it. A doubtful value raises `UnreadableKeyword`."""
    for key in REDSHIFT_KEYS:
        stated = _stated_number(keywords, key, _REDSHIFT_RANGE, example="3.1")
        if stated is None:
            continue
        if stated.words and not _START_OF_REMARK.match(stated.words):
            raise _unreadable(keywords, key, example="3.1")
        return stated.number
    return None


def read_resolution(keywords: Mapping[str, Any], units: Mapping[str, str]) -> float | None:
    """The resolution as a Gaussian σ in km/s, from MEANRESO or else from a resolving power.

    `units` are those of the table's columns, since MEANRESO may have been a column. The result is None if no
    keyword states a resolution. A doubtful value raises `UnreadableKeyword`.
    """
    stated = _stated_number(keywords, "MEANRESO", _WIDTH_RANGE, example="50.0")
    if stated is not None:
        words = f"{stated.words} {units.get('meanreso', '')}".lower()
        comment = as_text(keywords.get(comment_key("MEANRESO"), "")).lower()
        return stated.number * _sigma_per_unit(words, comment, as_text(keywords["MEANRESO"]))
    for key in RESOLVING_POWER_KEYS:
        stated = _stated_number(keywords, key, _RESOLVING_POWER_RANGE, example="45000")
        if stated is None:
            continue
        if _REMARK.sub("", stated.words).strip():
            raise _unreadable(keywords, key, example="45000")
        return resolution_sigma(stated.number)
    return None


def read_cards(keywords: Mapping[str, Any], names: Collection[str]) -> dict[str, float | str]:
    """The values of those named keywords that have one: a number where it reads as one, and else text."""
    cards: dict[str, float | str] = {}
    for name in names:
        text = as_text(keywords.get(name, ""))
        if not text or text.lower() == "nan":
            continue
        has_decimal_comma = _DECIMAL_COMMA.fullmatch(text) and not _THOUSANDS.fullmatch(text)
        number = as_number(text.replace(",", ".") if has_decimal_comma else text)
        cards[name] = text if number is None else number
    return cards


def blinding_label(keywords: Mapping[str, Any]) -> str:
    """The name of the data's blinding, such as "desi_y3". It is empty if the data are not blinded."""
    label = as_text(keywords.get("BLINDING", ""))
    return "" if label.lower() in _NOT_BLINDED else label


def comment_key(key: str) -> str:
    """The key under which the comment of a FITS card is kept among the keywords. No card has such a name."""
    return f"/{key}"


def as_text(value: Any) -> str:
    """A value of any type, bytes included, as text without spaces around it."""
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text.strip()


def as_number(value: Any) -> float | None:
    """A value as a float, or None if it is anything but one number. Fortran's 1D-3 counts as a number."""
    try:
        return float(as_text(value).lower().replace("d", "e"))
    except ValueError:
        return None


def is_blank(value: Any) -> bool:
    """Whether a value is empty, or is a mark for a missing one, such as `-`, `nan` or `unknown`."""
    return as_text(value).lower() in _BLANKS


def _stated_number(
    keywords: Mapping[str, Any], key: str, limits: tuple[float, float], example: str
) -> _StatedNumber | None:
    """The number that a keyword states, or None if it is absent, blank, or a stand-in such as 0 or −1.

    A comma may mark decimals or thousands. The number is read if only one of the two lies within `limits`.
    `example` is a good value, for the message about a bad one.
    """
    if key not in keywords or is_blank(keywords[key]):
        return None
    match = _NUMBER_AND_REST.fullmatch(as_text(keywords[key]))
    if match is None:
        raise _unreadable(keywords, key, example)
    digits, rest = match.groups()
    as_decimal = as_number(digits.replace(",", "."))
    if as_decimal is not None and as_decimal <= 0:
        return None
    readings = [as_decimal]
    if _THOUSANDS.fullmatch(digits):
        readings.append(as_number(digits.replace(",", "")))
    low, high = limits
    possible = [number for number in readings if number is not None and low < number < high]
    if len(possible) != 1:
        raise _unreadable(keywords, key, example)
    return _StatedNumber(possible[0], _UNCERTAINTY.sub("", rest).lower())


def _sigma_per_unit(words: str, comment: str, value: str) -> float:
    """The factor that turns MEANRESO into a Gaussian σ in km/s. It may be stated in m/s, or as a FWHM.

    `words` follow the number, and all of them must be understood. The card's `comment` is free text, which is
    only searched for units. `value` is the whole of the keyword's value, for the message.
    """
    all_text = f"{words} {comment}"
    is_velocity = _KM_PER_S.search(all_text) or _M_PER_S.search(all_text)
    has_other_unit = not is_velocity and (_OTHER_UNITS.search(all_text) or _PIXEL_UNIT.search(all_text))
    unknown_words = words
    for understood in (_REMARK, _KM_PER_S, _M_PER_S, _WIDTH_WORDS):
        unknown_words = understood.sub("", unknown_words)
    if unknown_words or has_other_unit:
        value_shows_unit = words.strip() and words.strip() in value.lower()
        stated = value if value_shows_unit else f"{value} ({all_text.strip()})"
        raise UnreadableKeyword(
            f"MEANRESO is {stated}; it must be the Gaussian σ in km/s, which is c σ_λ / λ"
        )
    factor = 1e-3 if _M_PER_S.search(all_text) else 1.0
    # A comment such as "FWHM / 2.355" describes a σ.
    is_fwhm = "fwhm" in all_text and not re.search(r"sigma|σ|2\.35", all_text)
    return factor / FWHM_PER_SIGMA if is_fwhm else factor


def _unreadable(keywords: Mapping[str, Any], key: str, example: str) -> UnreadableKeyword:
    return UnreadableKeyword(
        f"{key} is {as_text(keywords[key])!r}; write one plain number, such as {example}"
    )
