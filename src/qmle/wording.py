"""Helpers for writing the sentences that users read."""


def counted(count: int, noun: str) -> str:
    """A number with its noun in the singular or the plural, as in "1 bin" and "1,200 bins"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
