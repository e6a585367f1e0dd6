"""A digest of a forest's δ that is the same however the forest was stored."""

import numpy as np

from qmle.digest import digest
from qmle.identifiers import signed_id
from qmle.units import Array

# With this many pixels of either sign, no two forests of a survey share all their signs by chance.
_LEAST_OF_EACH_SIGN = 32


def used_pixels(wavelength: Array, delta: Array, ivar: Array) -> tuple[Array, Array]:
    """The wavelength and δ of the unmasked pixels, from blue to red."""
    used = np.flatnonzero((ivar > 0) & np.isfinite(wavelength) & np.isfinite(delta))
    used = used[np.argsort(wavelength[used], kind="stable")]
    return wavelength[used], delta[used]


def content_digest(delta: Array, exposure: int | None) -> int:
    """A signed 64-bit integer. Signs survive any rounding; where they say too little, δ itself is taken."""
    negative = np.signbit(delta)
    rarer_sign = min(np.count_nonzero(negative), np.count_nonzero(~negative))
    with np.errstate(over="ignore"):
        content = negative if rarer_sign >= _LEAST_OF_EACH_SIGN else delta.astype(np.float32)
    return signed_id(int(digest(content, exposure)[:16], 16))
