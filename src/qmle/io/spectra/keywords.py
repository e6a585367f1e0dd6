"""The values of header cards, and of keywords above a text table."""

import math
from collections.abc import Collection, Mapping
from typing import Any

_NOT_BLINDED = ("", "none", "f", "false")


def as_text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()


def blinding_label(keywords: Mapping[str, Any]) -> str:
    """Such as "desi_y3". Empty if the data are not blinded."""
    label = as_text(keywords.get("BLINDING", ""))
    return "" if label.lower() in _NOT_BLINDED else label


def read_cards(keywords: Mapping[str, Any], names: Collection[str]) -> dict[str, float | str]:
    """The named keywords that have a value: a number where it reads as one, and else text."""
    cards: dict[str, float | str] = {}
    for name in names:
        text = as_text(keywords.get(name, ""))
        try:
            number = float(text.lower().replace("d", "e"))
        except ValueError:
            if text:
                cards[name] = text
            continue
        if not math.isnan(number):
            cards[name] = number
    return cards
