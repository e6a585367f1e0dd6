"""Quasars' names, compared as people spell them."""

import re

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(?:\.0*)?")


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces and underscores, and for equal whole numbers."""
    number = _WHOLE_NUMBER.fullmatch(name)
    return number[1] if number else re.sub(r"[\s_]+", "", name).casefold()


def shortened_keys(name: str) -> list[str]:
    """The keys of a name without its last parts, longest first: J2349-3712_uvb is a file of J2349-3712.

    Only a part that begins with a letter is cut, since mock_1_2 need not be of mock_1.
    """
    cuts = [match.start() for match in re.finditer(r"[\s_.-]+(?=[^\W\d])|(?<=\d{4})(?=[a-z]$)", name)]
    return [name_key(name[:cut]) for cut in reversed(cuts) if cut]
