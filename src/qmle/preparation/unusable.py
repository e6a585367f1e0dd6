"""How a step of the preparation skips a forest."""

TOO_FEW_PIXELS = "fewer than min_pixels unmasked pixels"


class Unusable(Exception):
    """A forest that is skipped. The message is the reason under which it is counted."""
