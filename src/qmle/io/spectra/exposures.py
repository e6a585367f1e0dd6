"""Which exposure a forest is, from the cards that qsonic and picca write."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qmle.io.spectra.keywords import as_text

_WHOLE_NUMBER = re.compile(r"[+-]?\d+(?=(?:\.0*)?$)")
# picca joins a value for each arm and exposure, as in "[100 101],[100 101]". A long list ends in "&".
_LIST_MARKS = re.compile(r"[\s,\[\]&]+")


@dataclass(frozen=True)
class Exposure:
    """Each field is None where the file does not say, or where a coadd mixes several values."""

    number: int | None
    night: int | None
    fiber: int | None
    petal: int | None


def read_exposure(keywords: Mapping[str, Any]) -> Exposure:
    number, night, fiber = (_one_value(keywords, key) for key in ("EXPID", "NIGHT", "FIBER"))
    petal = _one_value(keywords, "PETAL_LOC" if "PETAL_LOC" in keywords else "PETAL")
    if number == 0 and night == 0:
        # picca's stand-ins for the columns that a coadd lacks.
        return Exposure(number=None, night=None, fiber=fiber or None, petal=petal)
    return Exposure(number=number, night=night, fiber=fiber, petal=petal)


def _one_value(keywords: Mapping[str, Any], key: str) -> int | None:
    """The number that the card holds, once or many times over. Negative ones stand for "unknown"."""
    if key not in keywords:
        return None
    words = set(_LIST_MARKS.split(as_text(keywords[key]))) - {""}
    if len(words) != 1:
        return None
    (word,) = words
    if key == "NIGHT":
        word = re.sub(r"^(\d{4})-(\d\d)-(\d\d)$", r"\1\2\3", word)
    match = _WHOLE_NUMBER.match(word)
    # Only `cross_exposure` needs these cards, and it refuses a forest that lacks one.
    return int(match[0]) if match and int(match[0]) >= 0 else None
