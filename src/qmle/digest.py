"""Short fingerprints of data, to tell whether two things are the same."""

import hashlib

import numpy as np

from qmle.units import Array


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


def splitmix(x: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014), which scrambles 64 bits.

    Stored results rely on this function: it must never change.
    """
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
