"""Which exposure a forest is, from the cards that qsonic and picca write."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from qmle.io.spectra.keywords import as_text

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
