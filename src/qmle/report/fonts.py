"""Labels in any script. Users name their files, splits and groups in letters that our fonts may lack."""

from contextlib import suppress
from functools import cache

from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text

_REGULAR_WEIGHTS = (400, "normal", "regular")
# This font has every character, but draws each as a box.
_FONT_OF_BOXES = "Last Resort"


def make_legible(text: Text) -> None:
    r"""Give a text installed fonts for the characters that its own font lacks.

    A character that no font has is written as its code, such as \u661f, so that labels stay distinct.
    """
    own_font = get_font(findfont(text.get_fontproperties()))
    families = list(text.get_fontfamily())
    shown = []
    for character in text.get_text():
        if character == "\n" or own_font.get_char_index(ord(character)):
            shown.append(character)
        elif family := _family_with(character):
            shown.append(character)
            families.append(family)
        else:
            shown.append(character.encode("unicode_escape").decode())
    text.set_text("".join(shown))
    text.set_fontfamily(list(dict.fromkeys(families)))


@cache
def _family_with(character: str) -> str | None:
    """The name of an installed font that can draw the character."""
    if not character.isprintable():
        return None
    for font in sorted(fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in _REGULAR_WEIGHTS
        if not is_regular or font.name.startswith(_FONT_OF_BOXES):
            continue
        # matplotlib's list may name fonts that have since been removed.
        with suppress(OSError, RuntimeError):
            if get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
