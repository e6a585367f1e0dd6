"""The values of header cards, of keywords above a text table, and of a catalogue's cells."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from qmle.units import FWHM_PER_SIGMA, resolution_sigma

ID_KEYS = ("LOS_ID", "TARGETID", "THING_ID", "MOCKID")
NAME_KEYS = ("OBJECT", "NAME", "QSO", "TARGNAME")
REDSHIFT_KEYS = ("Z_QSO", "ZQSO", "Z", "Z_EM", "ZEM", "REDSHIFT", "ZEM_ADOPT", "UP_ZEM")
RESOLVING_POWER_KEYS = ("SPECRES", "SPEC_RES", "RESOLVING_POWER")
EXPOSURE_KEYS = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC", "PETAL")
# Only qsonic writes these.
QSONIC_KEYS = ("RSNR", "SMSCALE")
KEYWORDS = frozenset(
    (
        *ID_KEYS,
        *NAME_KEYS,
        *REDSHIFT_KEYS,
        *RESOLVING_POWER_KEYS,
        *EXPOSURE_KEYS,
        *QSONIC_KEYS,
        *("MEANRESO", "BLINDING", "OVERSAMP", "CONTNORM", "AIRORVAC", "VACUUM"),
    )
)


def comment_key(key: str) -> str:
    """Where `Record.keywords` keeps the comment of a FITS card. No card can have such a name."""
    return f"/{key}"


_NOT_BLINDED = ("", "none", "f", "false")
_BLANKS = frozenset(("", "-", "--", "?", "na", "n/a", "#n/a", "nan", "inf", "none", "null", "unknown"))
_NUMBER_AND_REST = re.compile(
    r"([+-]?[\d.,]*\d\.?(?:[ed][+-]?\d+)?)(?![\d.,])(.*)", re.IGNORECASE | re.DOTALL
)
_UNCERTAINTY = re.compile(r"\s*(±|\+/?-)\s*[\d.,]+")
_REMARK = re.compile(r"[(\[].*[)\]]")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_KM_PER_S = re.compile(r"\bkm\s*(/\s*s(ec)?|[. ]?s\s*(\^|\*\*)?\(?-1\)?|s\b)")
_M_PER_S = re.compile(r"\bm\s*/\s*s\b")
_OTHER_UNITS = re.compile(r"\b(angstr\w*|ångstr\w*|ang|aa|m?å|[np]m|[uµμ]m|microns?|cm|dex)\b|[(\[]a[)\]]|%")
_PIXEL_UNIT = re.compile(r"([(\[]|\bin )pix")

# The values that each quantity can have. Lyα at z = 20 lies beyond any spectrograph.
_REDSHIFTS = (0.0, 20.0)
_RESOLVING_POWERS = (100.0, 1e7)
_WIDTHS = (0.0, math.inf)


class Unreadable(Exception):
    """A keyword that is there, but whose value cannot be used. The message names it, and the cure."""


@dataclass(frozen=True)
class _Stated:
    number: float
    words: str
    """Whatever follows the number, in lower case."""


def as_text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()


def as_number(value: Any) -> float | None:
    """None unless the value is a number and nothing else. Fortran's 1D-3 is one."""
    try:
        return float(as_text(value).lower().replace("d", "e"))
    except ValueError:
        return None


def is_blank(value: Any) -> bool:
    return as_text(value).lower() in _BLANKS


def blinding_label(keywords: Mapping[str, Any]) -> str:
    """Such as "desi_y3". Empty if the data are not blinded."""
    label = as_text(keywords.get("BLINDING", ""))
    return "" if label.lower() in _NOT_BLINDED else label


def read_cards(keywords: Mapping[str, Any], names: Collection[str]) -> dict[str, float | str]:
    """The named keywords that have a value: a number where it reads as one, and else text."""
    cards: dict[str, float | str] = {}
    for name in names:
        text = as_text(keywords.get(name, ""))
        has_decimal_comma = re.fullmatch(r"[+-]?\d+,\d+", text) and not _THOUSANDS.fullmatch(text)
        number = as_number(text.replace(",", ".") if has_decimal_comma else text)
        if text and text.lower() != "nan":
            cards[name] = text if number is None else number
    return cards


def read_redshift(keywords: Mapping[str, Any]) -> float | None:
    """The quasar's redshift. Raises `Unreadable`."""
    for key in REDSHIFT_KEYS:
        stated = _stated(keywords, key, _REDSHIFTS, example="3.1")
        if stated is None:
            continue
        if stated.words and not re.match(r"\s+[^\W\d]|\s*[(\[]", stated.words):
            raise _unreadable(keywords, key, "3.1")
        return stated.number
    return None


def read_resolution(keywords: Mapping[str, Any], units: Mapping[str, str]) -> float | None:
    """The Gaussian σ in km/s. `units` are the columns', in case one gave it. Raises `Unreadable`."""
    stated = _stated(keywords, "MEANRESO", _WIDTHS, example="50.0")
    if stated is not None:
        words = f"{stated.words} {units.get('meanreso', '')}".lower()
        comment = as_text(keywords.get(comment_key("MEANRESO"), "")).lower()
        return stated.number * _sigma_per_unit(words, comment, as_text(keywords["MEANRESO"]))
    for key in RESOLVING_POWER_KEYS:
        stated = _stated(keywords, key, _RESOLVING_POWERS, example="45000")
        if stated is None:
            continue
        if _REMARK.sub("", stated.words).strip():
            raise _unreadable(keywords, key, "45000")
        return resolution_sigma(stated.number)
    return None


def _sigma_per_unit(words: str, comment: str, value: str) -> float:
    """What a MEANRESO with these words after it, and this comment, is multiplied by."""
    everything = f"{words} {comment}"
    is_velocity = _KM_PER_S.search(everything) or _M_PER_S.search(everything)
    unknown = _M_PER_S.sub("", _KM_PER_S.sub("", _REMARK.sub("", words)))
    unknown = re.sub(r"fwhm|sigma|σ|rms|[\s,]", "", unknown)
    if unknown or (not is_velocity and (_OTHER_UNITS.search(everything) or _PIXEL_UNIT.search(everything))):
        stated = (
            value if words.strip() and words.strip() in value.lower() else f"{value} ({everything.strip()})"
        )
        raise Unreadable(f"MEANRESO is {stated}; it must be the Gaussian σ in km/s, which is c σ_λ / λ")
    factor = 1e-3 if _M_PER_S.search(everything) else 1.0
    is_fwhm = "fwhm" in everything and not re.search(r"sigma|σ|2\.35", everything)
    return factor / FWHM_PER_SIGMA if is_fwhm else factor


def _stated(
    keywords: Mapping[str, Any], key: str, limits: tuple[float, float], example: str
) -> _Stated | None:
    """None for a value that is absent, blank, or a stand-in such as 0 or −1.

    A comma may mark decimals or thousands. The number is read if only one of the two lies within `limits`.
    """
    if key not in keywords or is_blank(keywords[key]):
        return None
    match = _NUMBER_AND_REST.fullmatch(as_text(keywords[key]))
    if match is None:
        raise _unreadable(keywords, key, example)
    digits, rest = match.groups()
    readings = [as_number(digits.replace(",", "."))]
    if _THOUSANDS.fullmatch(digits):
        readings.append(as_number(digits.replace(",", "")))
    if readings[0] is not None and readings[0] <= 0:
        return None
    possible = [number for number in readings if number is not None and limits[0] < number < limits[1]]
    if len(possible) != 1:
        raise _unreadable(keywords, key, example)
    return _Stated(possible[0], _UNCERTAINTY.sub("", rest).lower())


def _unreadable(keywords: Mapping[str, Any], key: str, example: str) -> Unreadable:
    return Unreadable(f"{key} is {as_text(keywords[key])!r}; write one plain number, such as {example}")
