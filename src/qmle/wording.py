"""Small helps for the sentences that users read."""


def counted(count: int, noun: str) -> str:
    """As in "1 bin" and "1,200 bins"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
