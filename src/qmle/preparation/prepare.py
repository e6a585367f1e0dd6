"""From forests as they were read to pieces that the estimator can use. Nothing is dropped uncounted."""

from dataclasses import replace

import numpy as np

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.numerics.resolution import transpose
from qmle.preparation import cuts
from qmle.preparation.geometry import Geometry, Piece
from qmle.preparation.noise_smoothing import smoothed_noise
from qmle.preparation.pixel_grid import full_grid
from qmle.preparation.stacking import as_stack
from qmle.settings import Settings
from qmle.settings.limits import MAX_PIXELS
from qmle.sums import Tally
from qmle.units import Array, velocity

# Bands this far above a forest's Nyquist frequency hold nothing but aliases, and cost without bound.
MOST_NYQUIST_MULTIPLES = 8
# A noise variance above this is a mask in all but name.
_LEAST_IVAR = 1e-20


def prepare_groups(stack: ForestStack, settings: Settings, tally: Tally) -> list[list[Piece]]:
    """Mask, cut, trim and chunk a stack. Each list holds the chunks of one set of forests.

    Forests that yield no piece are counted in `tally.skipped`.
    """
    stack = cuts.without_excluded_ids(stack, settings.cuts, tally)
    if len(stack) > 1 and _masks_may_differ(stack, settings):
        singles = [as_stack(forest) for forest in stack.forests()]
    else:
        singles = [stack] if len(stack) else []
    groups = []
    for one in singles:
        try:
            groups.append(_pieces(one, settings, tally))
        except cuts.Unusable as reason:
            tally.skipped[str(reason)] += len(one)
    return groups


def _masks_may_differ(stack: ForestStack, settings: Settings) -> bool:
    if settings.cuts.outlier_sigma is not None or settings.cuts.min_snr is not None:
        return True
    return not np.isfinite(stack.deltas.sum(axis=0)[stack.ivar > 0]).all()


def _pieces(stack: ForestStack, settings: Settings, tally: Tally) -> list[Piece]:
    stack = _with_chosen_resolution(stack, settings)
    stack = _with_bad_resolution_masked(_with_bad_pixels_masked(stack, tally), tally)
    stack = _on_full_grid(_in_wavelength_order(stack))
    good = cuts.good_pixels(stack, settings, tally)
    pieces = []
    for chunk in cuts.chunk_pixels(stack.wavelength, good, settings):
        geometry, pixels = _geometry(stack, chunk, settings)
        deltas = stack.deltas if len(pixels) == len(good) else stack.deltas[:, pixels]
        if not geometry.good.all():
            deltas = np.where(geometry.good, deltas, 0)
        if geometry.bands:
            pieces.append(Piece(geometry, deltas, stack.ids))
    if not pieces:
        raise cuts.Unusable("every k band is above nyquist_fraction")
    return pieces


def _with_chosen_resolution(stack: ForestStack, settings: Settings) -> ForestStack:
    """Keep the one description of the resolution that the settings ask for."""
    chosen = settings.resolution
    if chosen.source == "fixed":
        return replace(stack, resolution_sigma=chosen.fixed_sigma, resolution_matrix=None)
    if chosen.source != "header" and stack.resolution_matrix is not None:
        return replace(stack, resolution_sigma=None)
    if chosen.source != "matrix" and stack.resolution_sigma is not None:
        if not 0 <= stack.resolution_sigma < np.inf:
            raise cuts.Unusable("the resolution is negative or not a number")
        return replace(stack, resolution_matrix=None)
    raise QmleError(
        f"{stack.source}: no resolution for `resolution: {{source: {chosen.source}}}`. "
        "Give one with `resolution: {source: fixed, sigma: KM_PER_S}`"
    )


def _with_bad_pixels_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    finite = np.isfinite(stack.deltas[0]) & np.isfinite(stack.ivar) & np.isfinite(stack.wavelength)
    bad = (stack.ivar < 0) | (~finite & (stack.ivar > 0))
    if bad.any():
        tally.notes["pixels masked for a NaN, an infinity or a negative IVAR"] += int(bad.sum()) * len(stack)
    return replace(stack, ivar=np.where(finite & (stack.ivar > _LEAST_IVAR), stack.ivar, 0.0))


def _with_bad_resolution_masked(stack: ForestStack, tally: Tally) -> ForestStack:
    """Mask pixels whose own row of the resolution matrix is no line-spread function, and forget that row."""
    matrix = stack.resolution_matrix
    if matrix is None:
        return stack
    with np.errstate(invalid="ignore"):
        total = matrix.sum(axis=1)
    bad = (stack.ivar > 0) & ~(np.isfinite(total) & (total > 0))
    if not bad.any():
        return stack
    if bad.sum() == np.count_nonzero(stack.ivar):
        raise cuts.Unusable("the resolution matrix is zero, negative or NaN throughout")
    tally.notes["pixels masked for a zero, negative or NaN resolution row"] += int(bad.sum()) * len(stack)
    return replace(stack, ivar=stack.ivar * ~bad, resolution_matrix=np.where(bad[:, None], np.nan, matrix))


def _in_wavelength_order(stack: ForestStack) -> ForestStack:
    wavelength, matrix = stack.wavelength, stack.resolution_matrix
    used = wavelength[stack.ivar > 0]
    if len(used) < 2:
        raise cuts.Unusable(cuts.TOO_FEW_PIXELS)
    if used.min() < 900 or used.max() > 30000:
        raise QmleError(
            f"{stack.source}: wavelengths run from {used.min():.6g} to {used.max():.6g}, which is no "
            "Lyman-α forest in Å. Convert them to observed Å, or set `input: {wavelength_unit: ...}`"
        )
    inside = np.flatnonzero((wavelength >= used.min()) & (wavelength <= used.max()))
    order = inside[np.argsort(wavelength[inside], kind="stable")]
    if (np.diff(wavelength[order]) == 0).any():
        raise QmleError(f"{stack.source}: a wavelength occurs twice. Give each arm or exposure its own table")
    if np.array_equal(order, np.arange(len(wavelength))):
        return stack
    if matrix is not None:
        # Diagonals count rows of the table, so they turn round with it.
        matrix = matrix[order, :: -1 if order[0] > order[-1] else 1]
    return replace(
        stack,
        wavelength=wavelength[order],
        deltas=stack.deltas[:, order],
        ivar=stack.ivar[order],
        resolution_matrix=matrix,
    )


def _on_full_grid(stack: ForestStack) -> ForestStack:
    """Put removed rows back as masked ones, so that both ways to mask give one result."""
    wavelength, index = full_grid(stack.wavelength)
    ivar, deltas, matrix = stack.ivar, stack.deltas, stack.resolution_matrix
    if len(wavelength) > len(index):
        ivar, deltas = np.zeros(len(wavelength)), np.zeros((len(stack), len(wavelength)), deltas.dtype)
        ivar[index], deltas[:, index] = stack.ivar, stack.deltas
    if matrix is not None:
        known = np.isfinite(matrix).all(axis=1)
        if known.sum() < len(wavelength):
            # A missing column of R still spreads light into good pixels. Its neighbours say how.
            pixels = np.arange(len(wavelength))
            matrix = np.array([np.interp(pixels, index[known], d[known]) for d in matrix.T]).T
    return replace(stack, wavelength=wavelength, deltas=deltas, ivar=ivar, resolution_matrix=matrix)


def _geometry(stack: ForestStack, chunk: Array, settings: Settings) -> tuple[Geometry, Array]:
    """The geometry of the good pixels `chunk`, and the pixels of the stack that it keeps."""
    span = np.arange(chunk[0], chunk[-1] + 1)
    pixels = chunk if stack.resolution_matrix is None else span
    if len(pixels) > MAX_PIXELS:
        raise QmleError(
            f"{stack.source}: {len(pixels)} pixels in one piece; the limit is {MAX_PIXELS}. "
            "Split it with `chunks`, or rebin it"
        )
    good = np.isin(pixels, chunk, kind="table")
    noise = 1 / np.where(good, stack.ivar[pixels], 1.0)
    pixel_width = float(np.median(np.diff(velocity(stack.wavelength[span]))))
    matrix = None
    if stack.resolution_matrix is not None:
        matrix = transpose(stack.resolution_matrix[span].T) * good
    geometry = Geometry(
        v=velocity(stack.wavelength[pixels]),
        good=good,
        noise=noise,
        weight_noise=smoothed_noise(noise, pixels, good, settings.noise_smoothing_pixels),
        pixel_width=pixel_width,
        sigma=stack.resolution_sigma or 0.0,
        matrix=matrix,
        bands=_bands_used(np.pi / pixel_width, settings, stack.source),
    )
    return geometry, pixels


def _bands_used(nyquist: float, settings: Settings, source: str) -> int:
    bins = settings.bins
    bands = int(np.searchsorted(bins.k_centres, (settings.nyquist_fraction or np.inf) * nyquist))
    if bands and bins.k_edges[bands] > MOST_NYQUIST_MULTIPLES * nyquist:
        raise QmleError(
            f"{source}: k_bins reach {bins.k_edges[bands]:.3g} s/km, over {MOST_NYQUIST_MULTIPLES} times the "
            f"Nyquist frequency of {nyquist:.3g} s/km. Lower them, or set `nyquist_fraction: 0.85`"
        )
    return bands
