"""Quasars' IDs, which are signed 64-bit integers, and their names as people spell them."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmle.errors import QmleError
from qmle.units import Array

# A float such as 123.0 is a whole number too, if it is short enough to have kept all its digits.
_WHOLE_NUMBER = re.compile(r"[+-]?\d+|[+-]?\d{1,15}\.0*")
_OTHER_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)
# The group holds the digits of a whole number, without its plus sign, leading zeros and decimals.
_NUMBER_AS_NAME = re.compile(r"\+?0*(\d+)(?:\.0*)?")
# A number of up to this many digits fits in 64 bits.
_SAFE_DIGITS = 18
_IGNORED_IN_NAMES = re.compile(r"[\s_\[\]]+")
# A suffix begins at separators before a letter, or is one last letter after four digits.
_START_OF_SUFFIX = re.compile(r"[\s_.-]+(?=[^\W\d])|(?<=\d{4})(?=[a-z]$)")


def quasar_id(value: object) -> int:
    """The ID of a number, of its text, or of a name such as J0100+2802, which is hashed.

    Raises `QmleError` for a number that has lost digits or does not fit.
    """
    if isinstance(value, float | np.floating) and float(value).is_integer():
        # Beyond this size, floats of this precision no longer tell neighbouring whole numbers apart.
        if abs(float(value)) >= 2.0 ** (np.finfo(type(value)).nmant + 1):
            raise QmleError(f"the ID {value} has lost digits as a float; store it as an integer")
        value = int(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    text = str(value).strip()
    if _WHOLE_NUMBER.fullmatch(text):
        try:
            return signed_id(int(text.partition(".")[0]))
        except ValueError as error:
            raise QmleError(str(error)) from None
    if _OTHER_NUMBER.fullmatch(text):
        raise QmleError(f"the ID {text} has lost digits as a float; store it as an integer")
    hashed = hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=8)
    return int.from_bytes(hashed.digest(), signed=True)


def to_ids(values: Sequence[Any]) -> Array:
    """Signed 64-bit IDs from numbers, their text, or names. Raises `QmleError`."""
    kinds = set(map(type, values))
    are_plain_numbers = kinds <= {int} or (kinds == {str} and all(map(str.isdecimal, values)))
    if are_plain_numbers:
        # This is far faster than `quasar_id`, which is left to deal with numbers of 2⁶³ and above.
        try:
            return np.fromiter(map(int, values), np.int64, len(values))
        except OverflowError:
            pass
    for value in values:
        if isinstance(value, bool) or not isinstance(value, str | bytes | int | float | np.generic):
            raise QmleError(f"must hold whole numbers or names, not {value!r}")
    return np.array([quasar_id(value) for value in values], np.int64)


def is_plain_name_or_id(text: str) -> bool:
    """A quick test that passes most good IDs and names, and no damaged one. The rest need a closer look."""
    if text.isdecimal():
        return len(text) <= _SAFE_DIGITS
    return text[:1].isalpha() and text[-1:].isdigit()


def id_of_name(name: str) -> int:
    """The ID of a text that is known to be a name, even if it looks like a number that has lost digits."""
    try:
        return quasar_id(name)
    except QmleError:
        return quasar_id(f"name {name}")


def signed_id(value: int) -> int:
    """An ID of up to 64 bits as a signed integer with the same bits."""
    if not -(2**63) <= value < 2**64:
        raise ValueError(f"the ID {value} does not fit in 64 bits")
    return value - 2**64 if value >= 2**63 else value


def name_key(name: str) -> str:
    """The form in which names are compared. It ignores case, spaces, underscores, brackets and padding."""
    number = _NUMBER_AS_NAME.fullmatch(name)
    return number[1] if number else _IGNORED_IN_NAMES.sub("", name).casefold()


def shortened_keys(name: str) -> list[str]:
    """The keys of a name without its last parts, longest first: J2349-3712_uvb is a file of J2349-3712.

    Only a part that begins with a letter is cut, since mock_1_2 need not be of mock_1.
    """
    cuts = [match.start() for match in _START_OF_SUFFIX.finditer(name)]
    return [name_key(name[:cut]) for cut in reversed(cuts) if cut]
