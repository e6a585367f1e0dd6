"""The few cards of a FITS header that matter. Parsing them all costs more than reading the data."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qmle.io.spectra.record import comment_key

_KEY_BYTES = 8
# The cards that describe a table's columns, or an image's unit.
_FORMAT_KEYS = (b"TTYPE", b"TFORM", b"TDIM", b"TSCAL", b"TZERO", b"TUNIT", b"TUCD", b"BUNIT")
_VALUE_AND_COMMENT = re.compile(r"\s*(?:'((?:[^']|'')*)'|([^/]*))[^/]*/?(.*)", re.DOTALL)


@dataclass(frozen=True)
class Header:
    keywords: dict[str, str]
    """The wanted cards, as text."""
    format_cards: tuple[bytes, ...]
    """Unparsed, since the tables of a file share them. See `parse_cards`."""


def read_header(header: bytes, wanted: frozenset[str]) -> Header:
    padded = _padded(wanted)
    cards, format_cards = [], []
    for card in np.frombuffer(header, "S80").tolist():
        start = card[:_KEY_BYTES].upper()
        if start.startswith(_FORMAT_KEYS):
            format_cards.append(card)
        elif start in padded:
            cards.append(card)
        elif start == b"END     ":
            break
        elif start == b"CONTINUE" and cards and b"&'" in cards[-1]:
            cards.append(card)
    return Header(parse_cards(cards, wanted), tuple(format_cards))


def parse_cards(
    cards: list[bytes] | tuple[bytes, ...], wanted: frozenset[str] | None = None
) -> dict[str, str]:
    """Each card's value under its key, and its comment under `comment_key`, since units stand there."""
    found: dict[str, str] = {}
    key = ""
    for card in cards:
        text = card.decode("latin-1")
        if text.startswith("CONTINUE"):
            if key in found:
                found[key] = found[key].removesuffix("&") + _value_and_comment(text[_KEY_BYTES:])[0]
            continue
        name, equals, rest = text.partition("=")
        key = name.upper().removeprefix("HIERARCH").strip()
        if equals and (wanted is None or key in wanted):
            found[key], found[comment_key(key)] = _value_and_comment(rest)
    return {key: value.strip() for key, value in found.items()}


def _value_and_comment(text: str) -> tuple[str, str]:
    match = _VALUE_AND_COMMENT.match(text)
    assert match is not None  # Every part of the pattern may be empty.
    quoted, bare, comment = match.groups()
    return (bare if quoted is None else quoted.replace("''", "'")), comment


@lru_cache(maxsize=8)
def _padded(keys: frozenset[str]) -> frozenset[bytes]:
    """How the cards of these keys may begin. A long key follows HIERARCH, or some writers let it run on."""
    starts = {b"HIERARCH"}
    for key in keys:
        starts.add(key.encode().ljust(_KEY_BYTES)[:_KEY_BYTES])
    return frozenset(starts)
