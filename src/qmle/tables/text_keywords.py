"""Lines such as `# Z_QSO = 3.1` around a text table, which stand for the cards of a FITS header."""

import re
from collections.abc import Iterable

_LEAD = re.compile(r'^["\s#%!/]*')
_KEY = r"(\w+(?:[ -](?i:qso|em))?)\s*([(\[][^=:]*[)\]])?"
_ASSIGNMENT = re.compile(rf"{_KEY}\s*[=:](.*)")
# Without a sign, as in a spreadsheet's two cells, only a number may follow.
_KEY_AND_NUMBER = re.compile(rf'{_KEY}["\s,;|]+([+-]?[\d.]+(?:,\d+)?(?:\s+[^\W\d]+(?:/s)?)?)["\s,;|]*')
# A further keyword on the line follows a separator, or a number and a space.
_BEFORE_NEXT_KEY = re.compile(
    r"(?:[,;|]\s*|(?<=\d)\s+|(?<=\S)(?<!\b[Zz])\s+(?=[A-Z_]{2,}\s*=))(?=[^\W\d]\w*\s*[=:])"
)
_TRAILING_REMARK = re.compile(r"\s(?:#|/\s(?!\s*s\b))(.*)")


def keywords_in(lines: Iterable[str]) -> dict[str, str]:
    """The values that some lines assign, by upper-case key. A later line overrides an earlier one."""
    keywords = {}
    for line in lines:
        bare = _LEAD.sub("", line)
        matches = [_ASSIGNMENT.fullmatch(part) for part in _BEFORE_NEXT_KEY.split(bare)]
        for match in matches if matches[0] else [_KEY_AND_NUMBER.fullmatch(bare)]:
            if match:
                key, unit, value = match.groups(default="")
                keywords[re.sub(r"[ -]", "_", key.upper())] = f"{_cleaned(value)} {unit}".strip()
    return keywords


def _cleaned(value: str) -> str:
    """The value without quotes and padding. A remark after it stays, in brackets, as it may be the unit."""
    padding = "\"',;| \t"
    remark = _TRAILING_REMARK.search(value)
    if remark is None:
        return re.sub(r'["\t;]+|,(?!\d)', " ", value.strip(padding)).strip()
    return f"{value[: remark.start()].strip(padding)} ({remark[1].strip(padding)})"
