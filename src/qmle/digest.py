"""Short fingerprints of data, to tell whether two things are the same."""

import hashlib

import numpy as np


def digest(*items: object) -> str:
    """A hash of the items in 24 hex digits. Arrays enter by their bytes, and all else by its `repr`."""
    state = hashlib.sha1(usedforsecurity=False)
    for item in items:
        if isinstance(item, np.ndarray):
            state.update(np.ascontiguousarray(item).data)
        else:
            state.update(repr(item).encode())
        state.update(b"|")
    return state.hexdigest()[:24]
