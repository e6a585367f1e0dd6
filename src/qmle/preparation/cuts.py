"""The cuts on forests and pixels: the z bins, `min_pixels`, and the settings under `cuts`."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation import as_lyspeq
from qmle.preparation.pixel_faults import LEAST_NOISE, is_fill
from qmle.records import findings
from qmle.records.findings import Unusable
from qmle.records.tally import Finding, Tally
from qmle.settings import Settings
from qmle.settings.selection import Cuts
from qmle.theory.fiducial import fiducial_power
from qmle.units import Array, median_pixel_width, redshift, spectrograph_window

# The signal's variance is integrated over so many k, at so many z. The power is smooth in both, and the
# variance is needed to a few per cent only.
_K_NODES = 128
_Z_NODES = 5


def good_pixels(stack: ForestStack, settings: Settings, tally: Tally) -> Array:
    """Which pixels are unmasked and pass every cut. Raises `Unusable` if the forests as a whole fail one.

    The cuts on δ look at the first forest only, so they need stacks of one.
    """
    good = stack.ivar > 0
    pixels_cut = {}
    for passes, note, reason in _pixel_cuts(stack, settings):
        pixels_cut[note] = int((good & ~passes).sum()) * len(stack)
        good = good & passes
        if not good.any():
            raise Unusable(reason)
    if good.sum() < settings.min_pixels:
        raise Unusable(findings.TOO_FEW_PIXELS)
    min_snr = settings.cuts.min_snr
    if min_snr is not None and _mean_snr(stack, good, settings) < min_snr:
        raise Unusable(findings.LOW_SNR)
    # The pixels are counted only now, so that those of a skipped forest are not.
    for note, count in pixels_cut.items():
        tally.add(note, count)
    return good


def without_excluded_ids(stack: ForestStack, cuts: Cuts, tally: Tally) -> ForestStack:
    """The stack without the forests that `cuts.exclude_ids` lists, which are counted. It may be empty."""
    if not cuts.exclude_ids:
        return stack
    keep = ~cuts.exclude_ids.holds(stack.ids)
    if keep.all():
        return stack
    tally.add(findings.EXCLUDED, np.count_nonzero(~keep))
    return replace(stack, deltas=stack.deltas[keep], ids=stack.ids[keep])


def required_z_qso(stack: ForestStack, setting: str, table: str = "a table") -> float:
    """The quasar's redshift, which `setting` needs. Raises `QmleError` if there is none.

    `table` is how the message describes the catalogue that could give it.
    """
    if stack.z_qso is None or not stack.z_qso > 0:
        raise QmleError(
            f"{stack.source}: {setting} needs the quasar's redshift, and there is none; "
            f"give it as Z_QSO in the file, or in {table} named by `input.catalogue`"
        )
    return stack.z_qso


def _pixel_cuts(stack: ForestStack, settings: Settings) -> list[tuple[Array, Finding, Finding]]:
    """For each cut: the pixels that pass, the note that counts the rest, and the skip if none is left."""
    cuts = settings.cuts
    in_z_bins = settings.bins.covers(stack.wavelength)
    tests = [(in_z_bins, findings.CUT_OUTSIDE_Z_BINS, findings.OUTSIDE_Z_BINS)]
    if cuts.rest_frame is not None:
        z_qso = required_z_qso(stack, "cuts.rest_frame", table="a table of NAME and Z_QSO")
        in_rest_frame = cuts.in_rest_frame(stack.wavelength, z_qso)
        tests.append((in_rest_frame, findings.CUT_OUTSIDE_REST_FRAME, findings.OUTSIDE_REST_FRAME))
    if cuts.outlier_sigma is not None:
        ordinary = _is_ordinary(stack, settings, cuts.outlier_sigma)
        tests.append((ordinary, findings.CUT_OUTLIERS, findings.ONLY_OUTLIERS))
        tests.append((~fill_values(stack), findings.CUT_FILL_VALUES, findings.ONLY_FILL_VALUES))
    if settings.as_lyspeq.outliers:
        tests.append((as_lyspeq.is_ordinary(stack), findings.CUT_LYSPEQ_OUTLIERS, findings.ONLY_OUTLIERS))
    return tests


def _mean_snr(stack: ForestStack, good: Array, settings: Settings) -> float:
    """The S/N that `cuts.min_snr` applies to: the mean of (1 + δ) √ivar, unless the header's is asked for."""
    from_header = as_lyspeq.header_snr(stack, settings)
    if from_header is not None:
        return from_header
    return np.mean((1 + stack.deltas[0, good]) * np.sqrt(stack.ivar[good]))


def fill_values(stack: ForestStack) -> Array:
    """Which pixels of the first forest to mask as fill values.

    Nothing is masked in a forest that is mostly one value. That is a test or a forecast, and it keeps
    its warning.
    """
    searched = (stack.ivar > 0) & (stack.ivar < 1 / LEAST_NOISE)
    fills = is_fill(stack.deltas[:1], searched)[0]
    if 2 * fills.sum() >= searched.sum():
        return np.zeros_like(fills)
    return fills


def _is_ordinary(stack: ForestStack, settings: Settings, limit: float) -> Array:
    """Which pixels have a |δ| within `limit` times the scatter that the noise and the fiducial predict."""
    signal = _signal_variance(stack, settings)
    is_outlier = stack.deltas[0] ** 2 * stack.ivar > limit**2 * (1 + signal * stack.ivar)
    return ~is_outlier


def _signal_variance(stack: ForestStack, settings: Settings) -> Array:
    """The fiducial's variance in each pixel: ∫ P W² dk / π, up to the Nyquist frequency."""
    z = redshift(stack.wavelength)
    pixel_width = median_pixel_width(stack.wavelength)
    step = np.pi / pixel_width / _K_NODES
    k = step * (np.arange(_K_NODES) + 0.5)
    z_nodes = np.linspace(z[0], z[-1], _Z_NODES)
    window = spectrograph_window(k, stack.resolution_sigma or 0.0, pixel_width)
    at_nodes = fiducial_power(settings.fiducial, k, z_nodes) @ window**2 * step / np.pi
    return np.interp(z, z_nodes, at_nodes)
