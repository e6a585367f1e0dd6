"""Short fingerprints of data, to tell whether two things are the same."""

import hashlib

import numpy as np


def digest(*items: object) -> str:
    """Arrays count by their bytes, and everything else by its `repr`."""
    state = hashlib.sha1(usedforsecurity=False)
    for item in items:
        state.update(np.ascontiguousarray(item).data if isinstance(item, np.ndarray) else repr(item).encode())
        state.update(b"|")
    return state.hexdigest()[:24]
