"""The cuts on forests and pixels that settings may ask for."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation.as_lyspeq import (
    is_ordinary_to_lyspeq,
)
from qmle.preparation.pixel_faults import LEAST_NOISE, is_fill
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.selection import Cuts
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array, median_pixel_width, redshift, spectrograph_window

# MERGED: The cuts and chunks that settings may ask for.


def without_excluded_ids(stack: ForestStack, cuts: Cuts, tally: Tally) -> ForestStack:
    if not cuts.exclude_ids:
        return stack
    keep = ~cuts.exclude_ids.holds(stack.ids)
    if keep.all():
        return stack
    tally.add(findings.EXCLUDED, np.count_nonzero(~keep))
    return replace(stack, deltas=stack.deltas[keep], ids=stack.ids[keep])


def good_pixels(stack: ForestStack, settings: Settings, tally: Tally) -> Array:
    """The pixels that pass every cut. Cuts on δ look at the first forest: give them stacks of one."""
    cuts = settings.cuts
    z, (z_low, z_high) = redshift(stack.wavelength), settings.bins.z_range
    tests = [(findings.CUT_OUTSIDE_Z_BINS, findings.OUTSIDE_Z_BINS, (z >= z_low) & (z <= z_high))]
    if cuts.rest_frame is not None:
        inside = _in_rest_frame(stack, cuts.rest_frame)
        tests.append((findings.CUT_OUTSIDE_REST_FRAME, findings.OUTSIDE_REST_FRAME, inside))
    if cuts.outlier_sigma is not None:
        ordinary = is_ordinary(stack, settings, cuts.outlier_sigma)
        tests.append((findings.CUT_OUTLIERS, findings.ONLY_OUTLIERS, ordinary))
        tests.append((findings.CUT_FILL_VALUES, findings.ONLY_FILL_VALUES, ~_fill_values(stack)))
    if settings.as_lyspeq.outliers:
        ordinary = is_ordinary_to_lyspeq(stack)
        tests.append((findings.CUT_LYSPEQ_OUTLIERS, findings.ONLY_OUTLIERS, ordinary))

    good, counts = stack.ivar > 0, {}
    for note, reason, passes in tests:
        counts[note] = int((good & ~passes).sum()) * len(stack)
        good = good & passes
        if not good.any():
            raise Unusable(reason)
    if good.sum() < settings.min_pixels:
        raise Unusable(findings.TOO_FEW_PIXELS)
    if cuts.min_snr is not None:
        snr = np.mean((1 + stack.deltas[0, good]) * np.sqrt(stack.ivar[good]))
        if settings.as_lyspeq.header_snr and isinstance(card := stack.cards.get("MEANSNR"), int | float):
            snr = card
        if snr < cuts.min_snr:
            raise Unusable(findings.LOW_SNR)
    for note, count in counts.items():
        tally.add(note, count)
    return good


def _fill_values(stack: ForestStack) -> Array:
    """None in a forest that is mostly one value: that is a test or a forecast, and keeps its warning."""
    searched = (stack.ivar > 0) & (stack.ivar < 1 / LEAST_NOISE)
    fills = is_fill(stack.deltas[:1], searched)[0]
    return np.asarray(fills & (2 * fills.sum() < searched.sum()))


def _in_rest_frame(stack: ForestStack, limits: tuple[float, float]) -> Array:
    if stack.z_qso is None or not stack.z_qso > 0:
        raise QmleError(
            f"{stack.source}: cuts.rest_frame needs the quasar's redshift, and there is none; give it as "
            "Z_QSO in the file, or in a table of NAME and Z_QSO named by `input.catalogue`"
        )
    rest = stack.wavelength / (1 + stack.z_qso)
    return (rest >= limits[0]) & (rest <= limits[1])


# MERGED: Pixels whose δ is too far from zero to be forest or noise.

# The signal's variance is smooth in both, and is needed to a few per cent only.
_K_NODES = 128
_Z_NODES = 5


def is_ordinary(stack: ForestStack, settings: Settings, limit: float) -> Array:
    """|δ| is within `limit` times the scatter that the noise and the fiducial signal predict."""
    signal = _signal_variance(stack, settings)
    return ~(stack.deltas[0] ** 2 * stack.ivar > limit**2 * (1 + signal * stack.ivar))


def _signal_variance(stack: ForestStack, settings: Settings) -> Array:
    """∫ P W² dk / π up to the Nyquist frequency, in each pixel."""
    z = redshift(stack.wavelength)
    pixel_width = median_pixel_width(stack.wavelength)
    step = np.pi / pixel_width / _K_NODES
    k = step * (np.arange(_K_NODES) + 0.5)
    nodes = np.linspace(z[0], z[-1], _Z_NODES)
    window = spectrograph_window(k, stack.resolution_sigma or 0.0, pixel_width)
    return np.interp(z, nodes, fiducial_power(settings.fiducial, k, nodes) @ window**2 * step / np.pi)
