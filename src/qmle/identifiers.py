"""Quasars' IDs, which are signed 64-bit integers, and their names as people spell them."""

import hashlib
import re

import numpy as np

from qmle.errors import QmleError

# MERGED: Quasars' IDs: signed 64-bit integers, made from numbers or from names.

_WHOLE_NUMBER = re.compile(r"[+-]?\d+|[+-]?\d{1,15}\.0*")
_OTHER_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)


def signed_id(value: int) -> int:
    """An ID of up to 64 bits as a signed integer with the same bits."""
    if not -(2**63) <= value < 2**64:
        raise ValueError(f"the ID {value} does not fit in 64 bits")
    return value - 2**64 if value >= 2**63 else value


def quasar_id(value: object) -> int:
    """The ID of a number, of its text, or of a name such as J0100+2802, which is hashed.

    Raises `QmleError` for a number that has lost digits or does not fit.
    """
    if isinstance(value, np.generic):
        value = value.item()
    text = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()
    if _WHOLE_NUMBER.fullmatch(text):
        try:
            return signed_id(int(text.partition(".")[0]))
        except ValueError as error:
            raise QmleError(str(error)) from None
    if _OTHER_NUMBER.fullmatch(text):
        raise QmleError(f"the ID {text} has lost digits as a float; store it as an integer")
    hashed = hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=8)
    return int.from_bytes(hashed.digest(), signed=True)


# MERGED: Quasars' names, compared as people spell them.

_NUMBER_AS_NAME = re.compile(r"\+?0*(\d+)(?:\.0*)?")


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces and underscores, and for equal whole numbers."""
    number = _NUMBER_AS_NAME.fullmatch(name)
    return number[1] if number else re.sub(r"[\s_]+", "", name).casefold()


def shortened_keys(name: str) -> list[str]:
    """The keys of a name without its last parts, longest first: J2349-3712_uvb is a file of J2349-3712.

    Only a part that begins with a letter is cut, since mock_1_2 need not be of mock_1.
    """
    cuts = [match.start() for match in re.finditer(r"[\s_.-]+(?=[^\W\d])|(?<=\d{4})(?=[a-z]$)", name)]
    return [name_key(name[:cut]) for cut in reversed(cuts) if cut]
