"""Average fine pixels into wider ones, so that the estimator's model of a pixel stays true.

Each fine pixel goes whole into one bin, so the noise of the bins is independent. A bin stands at the
weighted centre of its pixels, which need not be its middle: beside a mask, or where the two widths
are not in a whole ratio, a regular grid would move large-scale power to small scales.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.units import Array, median_pixel_width, velocity, wavelength_at

# Pixels whose variance is within this factor of the least in their bin weigh the same. Photon noise is
# lower in absorption, and weights that followed it would pull each bin towards its darkest pixel.
# The variance of a bin is at most an eighth above the least possible.
_EQUAL_WEIGHT_RATIO = 2.0
# Pixels whose width is within this share of `rebin` are left as they are.
_SAME_WIDTH = 0.01
# The variance of a top hat of unit width.
_TOP_HAT_VARIANCE = 1 / 12


@dataclass(frozen=True, eq=False)
class Rebinned:
    """A stack after rebinning, with the mask of its good pixels."""

    stack: ForestStack
    good: Array
    pixel_width: float | None
    """The width of the new pixels in km/s, or None for a stack that was left as it is."""


def rebinned(stack: ForestStack, good: Array, settings: Settings, tally: Tally) -> Rebinned:
    """Average the `good` pixels of a stack in bins of `rebin` km/s. Empty bins are left out.

    The stack must be in wavelength order. Raises `Unusable` if fewer than `min_pixels` bins are filled.
    """
    width = settings.rebin
    if width is None:
        return Rebinned(stack, good, None)
    pixels = np.flatnonzero(good)
    fine_width = median_pixel_width(stack.wavelength[pixels[0] : pixels[-1] + 1])
    if fine_width > (1 - _SAME_WIDTH) * width:
        tally.add(findings.NOT_REBINNED, len(stack))
        return Rebinned(stack, good, None)
    if stack.resolution_matrix is not None:
        raise QmleError(
            f"{stack.source}: a resolution matrix cannot be rebinned; remove `rebin`, "
            "or set `resolution: header`"
        )

    v = velocity(stack.wavelength[pixels])
    variance = 1 / stack.ivar[pixels]
    bins = _PixelRuns(v, width, fine_width)
    least_in_bin = bins.to_pixels(bins.least(variance))
    weight = 1 / np.maximum(variance, _EQUAL_WEIGHT_RATIO * least_in_bin)
    weight /= bins.to_pixels(bins.sum(weight))
    centre = bins.sum(weight * v)
    spread = bins.sum(weight * (v - bins.to_pixels(centre)) ** 2)
    sigma = _matching_sigma(stack.resolution_sigma or 0.0, fine_width, bins.to_pixels(spread).mean(), width)

    if len(centre) < settings.min_pixels:
        raise Unusable(findings.TOO_FEW_REBINNED_PIXELS)
    tally.add(findings.REBINNED, len(stack))
    coarse = replace(
        stack,
        wavelength=wavelength_at(centre),
        deltas=bins.sum(weight * stack.deltas[:, pixels]),
        ivar=1 / bins.sum(weight**2 * variance),
        resolution_sigma=sigma,
    )
    return Rebinned(coarse, np.ones(len(centre), dtype=bool), width)


def _matching_sigma(sigma: float, fine_width: float, spread: float, width: float) -> float:
    """The σ with which a pixel of `width` has the second moment of a bin's true window.

    That window is the spectrograph's, the fine pixel's, and the `spread` of the fine pixels about their
    bin's centre, in (km/s)². For n pixels of equal weight the last two make a top hat of n fine widths.
    """
    true_variance = sigma**2 + _TOP_HAT_VARIANCE * fine_width**2 + spread
    return float(np.sqrt(max(true_variance - _TOP_HAT_VARIANCE * width**2, 0.0)))


class _PixelRuns:
    """The run of fine pixels that makes each bin. Arrays have pixels, or bins, along their last axis."""

    def __init__(self, v: Array, width: float, fine_width: float) -> None:
        # The first bin begins at the blue edge of the first pixel. If the two widths are in a whole ratio,
        # no pixel's centre then lies on the edge of a bin.
        number = np.floor((v - v[0] + fine_width / 2) / width + 1e-6)
        self._starts = np.flatnonzero(np.diff(number, prepend=-1))
        self._counts = np.diff(self._starts, append=len(v))

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self._starts, axis=-1)

    def to_pixels(self, values: Array) -> Array:
        """Each bin's value, for each of its pixels."""
        return np.repeat(values, self._counts)
